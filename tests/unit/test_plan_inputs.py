"""Packet times and delays as people save them give the clean file's result, or a message."""

import gzip
import json

import numpy as np
import pytest

from ipdmark import Error
from ipdmark._plan.inputs import read_delays, read_flows
from ipdmark._plan.inputs import text as plan_text

TIMES = [0, 20_500_000, 1_250_000_001]
CLEAN = "time_s,length\n0.0,60\n0.0205,60\n1.250000001,60\n"
DELAYS = [12_500_000, 13_250_000, 1_100_000_000]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return save


def flows_of(*paths, warn=pytest.fail):
    return {name: times.tolist() for name, times in read_flows(paths, warn).items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\n\n,\n"),
        "Packet times, café\n".encode("cp1252") + CLEAN.encode(),
        "Packet times\nsep=,\n" + CLEAN + "# the end\n",
        "# " + CLEAN,
        CLEAN.replace("0.0205", "time_s,length\n0.0205"),
        "time_s\n0,0\n0,0205\n1,250000001\n",
        "Length;Time (ms)\n60;0\n60;20,5\n60;1.250,000001\n",
        'Time [µs],Length\n0,60\n"20,500",60\n"1,250,000.001",60\n',
        "time,length\nms,bytes\n0,60\n20.5,60\n1250.000001,60\n",
        "time\n0 s\n20.5 ms\n1250000001ns\n",
        "1800000000.0\n1800000000.0205\n1800000001.250000001\n",
        "timestamp\n1800000000000000000\n1800000000020500000\n1800000001250000001\n",
        "frame.time_relative\n0\n2.05E-02\n1.250000001\n",
    ],
)
def test_packet_times_in_any_spelling(saved, content):
    assert flows_of(saved(content)) == {"input.csv": TIMES}


def test_iso_times_keep_their_zones(saved):
    text = "time\n2026-03-29T01:59:59.9+01:00\n2026-03-29T03:00:00.1+02:00\n"
    assert flows_of(saved(text)) == {"input.csv": [0, 200_000_000]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("length\n60\n", 'no heading like "time_s"'),
        ("time\n0\n20\n", "line 2: '0' has no unit"),
        ("0,5\n1,25\n", "one number or two"),
        ("time_s,length\n0,5,60\n1,25,60\n", "line 2: 3 cells under 2 headings"),
        ('time_ms,length\n"1,250",60\n"2,500",60\n', "decimals or thousands"),
        ("time_ms;length\n0,5;60\n1.25;60\n", "line 3: '1.25' does not have the decimal mark"),
        ("time_s,arrival_s\n1,2\n", "both 'time_s' and 'arrival_s'"),
        ("time_s,length\n1,60\n,60\n", "line 3: the time is missing"),
        ("time_s,length\n#DIV/0!,60\n1,60\n", "line 2: '#DIV/0!' is not a number"),
        ("time_s\n1\n1e30\n", "line 3: '1e30' is too large"),
        ("time (µs)\n1.5\n".encode("cp1252"), "the unit in .* is not UTF-8"),
    ],
)
def test_unclear_packet_times_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(Error, match=message):
        flows_of(saved(content))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Time\n0.0\n0.5\n", "read as seconds"),
        ("time_s\n0.5\n0.0\n", "out of order"),
        ("flow,time_s\ncall,0\ncall,0.5\nCall,1\n", "spell them alike"),
    ],
)
def test_a_guess_is_never_silent(saved, content, warning):
    warnings = []
    assert [0, 500_000_000] in flows_of(saved(content), warn=warnings.append).values()
    assert len(warnings) == 1 and warning in warnings[0]


def test_flows_are_never_spliced(saved):
    both = saved("time_ms,ip.src,udp.srcport\n0,a,1\n1,a,2\n5,a,1\n8,a,2\n")
    assert flows_of(both) == {"a 1": [0, 5_000_000], "a 2": [0, 7_000_000]}
    assert list(flows_of(saved(CLEAN, "x/f.csv"), saved(CLEAN, "y/f.csv")).values()) == [TIMES, TIMES]


def test_text_beyond_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(plan_text, "MAX_BYTES", 1 << 20)
    with pytest.raises(Error, match="limit of 1 MiB"):
        flows_of(saved(gzip.compress(b"0\n" * (1 << 20))))


def irtt(*delays):
    sent = [{"client": {"send": {"wall": 10**18, "monotonic": 10**7 * n}}} for n in range(len(delays))]
    trips = [{"timestamps": stamps, "delay": delay} for stamps, delay in zip(sent, delays, strict=True)]
    return json.dumps({"version": {"irtt": "0.9.0"}, "round_trips": trips})


IPUTILS = """PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
64 bytes from 192.0.2.1: icmp_seq=3 ttl=64 time=13.25 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=64 time=1100 ms

--- 192.0.2.1 ping statistics ---
4 packets transmitted, 3 received, +1 duplicates, +1 errors, 25% packet loss, time 3004ms
rtt min/avg/max/mdev = 12.500/306.188/1100.000/459.653 ms
"""


@pytest.mark.parametrize(
    "content",
    [
        "delay_ms\n12.5\n13.25\n1100\n",
        "Path test\n\nProbe;RTT (s)\n1;0,0125\n2;\n3;0,01325\n4;1,1\n".encode("utf-16"),
        "12.5ms\n13.25ms\n1.1s\n",
        IPUTILS,
        IPUTILS.replace("icmp_seq", "seq").encode("utf-16"),
        IPUTILS.replace("time=", "Zeit=").replace("12.5 ", "12,5 "),
        irtt(*({"rtt": 1, "send": delay} for delay in DELAYS), {}),
        gzip.compress(irtt({}, *({"rtt": delay} for delay in DELAYS)).encode(), mtime=0),
    ],
)
def test_delays_in_any_format(saved, content):
    assert read_delays(saved(content), pytest.fail).delays.tolist() == DELAYS


def test_stamped_replies_are_put_in_the_order_sent(saved):
    text = "[100.30] 64 bytes: icmp_seq=2 ttl=9 time=100 ms\n[100.40] 64 bytes: icmp_seq=1 ttl=9 time=300 ms\n"
    delays, times, *_ = read_delays(saved(text), pytest.fail)
    assert (delays.tolist(), times.tolist()) == (
        [300_000_000, 100_000_000],
        [100_100_000_000, 100_200_000_000],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("delay\n12.5\n", "'12.5' has no unit"),
        ("rtt_ms,owd_ms\n2,1\n", "both 'rtt_ms' and 'owd_ms'"),
        (IPUTILS.splitlines()[0], "no reply with a time"),
        (irtt({"rtt": 1})[:-3], "line 1: not JSON"),
        ('{"end": {}}', "irtt client"),
        ("h : [0],  64 bytes,\xa01.0 ms\nh : [1], 64 bytes\n", "line 2: fping's probe has neither"),
        (irtt({"rtt": 12.5}), "whole nanoseconds"),
    ],
)
def test_unclear_delays_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(Error, match=message):
        read_delays(saved(content), pytest.fail)


RTTS = [21, 20, 22, 26, 24, 23, 21, 22, 25, 20, 23, 24]
PROBES = [*RTTS[:3], None, *RTTS[3:8], None, None, *RTTS[8:]]


def lines(answered, lost=None, first=0, before="", after=""):
    """A line for each of PROBES, from a format with its number `n` and its delay `t`."""
    text = before
    for number, time in enumerate(PROBES, first):
        if form := answered if time else lost:
            text += form.format(n=number, t=time) + "\n"
    return text + after


def windows(page, title, reply, lost, totals=""):
    return lines(reply, lost, before=f"\n{title}\n", after=f"\n{totals}\n").replace("\n", "\r\n").encode(page)


POWERSHELL_7 = '"Ping","Source","Address","Latency","Status"\n'
POWERSHELL_7_TABLE = """
   Destination: example.org

Ping Source           Address                   Latency BufferSize Status
                                                   (ms)        (B)
---- ------           -------                   ------- ---------- ------
"""
POWERSHELL_5 = (
    "#TYPE System.Management.ManagementObject#root\\cimv2\\Win32_PingStatus\n"
    "Address;ResponseTime;ResponseTimeToLive;StatusCode;Timeout;TimeStampRecord;TimeStampRoute;TimeToLive\n"
)
MTR = (
    "x 0 1\nh 0 192.0.2.1\np 0 300 1\nx 1 2\nx 3 3\nh 2 198.51.100.7\nd 2 example.org\nh 3 198.51.100.7\np 3 99000 3\n"
)
WITH_LOSS = {
    "iputils": lines("64 bytes from 192.0.2.1: icmp_seq={n} ttl=9 time={t}.0 ms", first=65530),
    "iputils in russian": lines("64 байта от h (192.0.2.1): icmp_seq={n} ttl=9 время={t},0 мс", first=1),
    "iputils in japanese": lines("64 バイト応答 送信元 192.0.2.1: icmp_seq={n} ttl=9 時間={t}.0ミリ秒", first=1),
    "bsd": lines("16 bytes from 2001:db8::1, icmp_seq={n} hlim=9 time={t}.000 ms", "Request timeout for icmp_seq {n}"),
    "stamped by a script": lines("12:00:{n:02} Reply from 192.0.2.1: bytes=32 time={t}ms TTL=57", "12:00 timed out"),
    "windows": windows(
        "ascii",
        "Pinging 192.0.2.1 with 32 bytes of data:",
        "Reply from 192.0.2.1: bytes=32 time={t}ms TTL=57",
        "Reply from 192.0.2.9: Destination host unreachable.",
        "Packets: Sent = 15, Received = 15, Lost = 0 (0% loss),\n  Minimum = 20ms, Maximum = 26ms, Average = 22ms",
    ),
    **{
        f"russian {page}": windows(
            page,
            "Обмен пакетами с 192.0.2.1 по с 32 байтами данных:",
            "Ответ от 192.0.2.1: число байт=32 время={t}мс TTL=57",
            "Превышен интервал ожидания для запроса.",
            "Пакетов: отправлено = 15, получено = 12, потеряно = 3\n Минимальное = 20мсек, Среднее = 22 мсек",
        )
        for page in ("cp866", "cp1251", "utf-8", "utf-16")
    },
    "russian over ipv6": windows("cp866", "Обмен пакетами с ::1", "Ответ от 2001:db8::1: время={t}мс ", "Превышен."),
    "japanese": windows("cp932", "送信", "192.0.2.1 からの応答: バイト数 =32 時間 ={t}ms TTL=57", "要求がタイムアウト"),
    "chinese": windows("gbk", "正在 Ping", "来自 2001:db8::1 的回复: 时间={t}ms", "请求超时。"),
    "korean": windows("cp949", "Ping", "192.0.2.1의 응답: 바이트=32 시간={t}ms TTL=57", "요청 시간이 만료되었습니다."),
    "french": windows("cp850", "Envoi", "Réponse de 192.0.2.1\xa0: octets=32 temps={t} ms TTL=57", "Délai dépassé."),
    "fping -c": lines("h : [{n}], 64 bytes, {t}.0 ms (22.0 avg, 0% loss)", "h : [{n}], timed out (22.0 avg, 9% loss)"),
    "old fping -c -D": lines("[1800000{n:03}.00000] 2001:db8::1 : [{n}], 84 bytes, {t}.0 ms (22.0 avg, 0% loss)"),
    "fping -C": "192.0.2.1 : " + lines("{t}.0", "-").replace("\n", " "),
    "mtr": MTR + lines("x 0 9\np 0 280 9\nx 2 {n}\np 2 {t}000 {n}", "x 2 {n}"),
    "powershell 7": lines('"{n}","r","192.0.2.1","{t}","Success"', '"{n}","r",,"0","TimedOut"', before=POWERSHELL_7),
    "powershell 7 as a table": lines(
        "{n:4} router           192.0.2.1                 {t:7}         32 Success",
        "{n:4} router           *                               *          * TimedOut",
        before=POWERSHELL_7_TABLE,
    ).encode("utf-16"),
    "powershell as a list": lines(
        "Ping    : {n}\nLatency : {t}\nStatus  : Success\n", "Latency : 0\nStatus  : TimedOut\n"
    ),
    "powershell as json": json.dumps(
        [
            {"Address": {"Address": 1}, "Latency": t or 0, "Reply": {"Status": 0}, "Status": 0 if t else 11010}
            for t in PROBES
        ]
    ),
    "powershell 5": lines("h;{t};57;0;4000;;;80", "h;;;11010;4000;;;80", before=POWERSHELL_5),
    "a column for loss": lines("{t},0", "21,1", before="rtt_ms,lost\n"),
    "a column for success": lines("{t},True", "21,False", before="rtt_ms,success\n"),
    **{
        f"{word} for lost": lines("{n},{t}", f"{{n}},{word}", before="n,rtt_ms\n")
        for word in ("*", "Timed out", "inf", "")
    },
}


@pytest.mark.parametrize("content", WITH_LOSS.values(), ids=WITH_LOSS)
def test_every_tool_gives_the_same_delays_and_loss(saved, content):
    found = read_delays(saved(content), pytest.fail)
    assert (found.delays.tolist(), found.lost) == ([time * 10**6 for time in RTTS], 3)


def test_probes_lost_at_the_end_count_if_the_totals_are_of_these_lines(saved):
    text = WITH_LOSS["iputils in russian"] + "{} packets transmitted, {} received, 40% packet loss\n"
    assert [read_delays(saved(text.format(*totals)), pytest.fail).lost for totals in ((20, 12), (900, 800))] == [8, 3]


@pytest.mark.parametrize("value", [-1, 0, -999, 999, 9999, 65535, 1000, 5000, 2147483647])
def test_a_stand_in_for_a_lost_probe_is_counted_and_told(saved, value):
    warnings = []
    found = read_delays(saved(lines("{t}", str(value), before="delay_ms\n")), warnings.append)
    assert (len(found.delays), found.lost) == (12, 3)
    assert len(warnings) == 1 and "3 delays of" in warnings[0]


@pytest.mark.parametrize("values", [[-1, 0, 1, 2, -1, 0], [0, 1, 0, 2, 1, 3], [20, 21, 1043, 22], [998, 999, 997, 996]])
def test_real_delays_are_not_taken_for_stand_ins(saved, values):
    assert read_delays(saved("owd_ms\n" + "\n".join(map(str, values))), pytest.fail).lost == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("host,rtt_ms\n" + "a,21\nb,22\n" * 5, "'host' .* 2 groups, such as 'a' and 'b'"),
        ("colour,rtt_ms\n" + "a,21\nb,101\na,23\nb,100\n" * 5, "'colour' .* plan for each"),
        (WITH_LOSS["iputils"] + WITH_LOSS["iputils"].replace("2.1", "2.2"), "both 192.0.2.1 and 192.0.2.2"),
        ("a : 1.0 2.0\nb : 3.0 4.0\n", "both a and b"),
    ],
)
def test_several_paths_in_one_file_are_refused(saved, content, message):
    with pytest.raises(Error, match=message):
        read_delays(saved(content), pytest.fail)


def test_no_other_column_splits_the_rows_in_silence(saved):
    warnings = []
    read_delays(saved("run,rtt_ms\n" + "1,21\n1,22\n" * 3 + "2,21\n2,22\n" * 3), warnings.append)
    flows_of(saved("time_s,who,length\n" + "".join(f"{n},{n % 2},{n % 3}\n" for n in range(9))), warn=warnings.append)
    assert len(warnings) == 2 and "'run'" in warnings[0] and "'who'" in warnings[1]


def test_zeeks_logs_name_their_flows(saved):
    header = (
        "#separator \\x09\n#set_separator\t,\n#path\tx\n#fields\tts\tid.orig_h\tid.orig_p\n#types\ttime\taddr\tport\n"
    )
    rows = "".join(f"180000000{n}.5\t::1\t{n % 2}\n" for n in range(4))
    assert flows_of(saved(f"{header}{rows}#close\t2027-01-15-08-00-00\n")) == {
        "::1 0": [0, 2 * 10**9],
        "::1 1": [0, 2 * 10**9],
    }


@pytest.mark.parametrize("content", ["gap_ms\n20.5\n1229.500001\n", "frame.time_delta\n0\n0.0205\n1.229500001\n"])
def test_gaps_are_added_up(saved, content):
    assert flows_of(saved(content)) == {"input.csv": TIMES}


@pytest.mark.parametrize("draw", ["exponential", "uniform", "constant"])
def test_gaps_that_are_called_times_are_refused_but_shuffled_times_are_not(saved, draw):
    rng = np.random.default_rng(0)
    gaps = {"exponential": rng.exponential(20, 200), "uniform": rng.uniform(10, 30, 200), "constant": [20] * 200}[draw]
    with pytest.raises(Error, match="look like gaps"):
        flows_of(saved("time_ms\n" + "\n".join(map(str, gaps))))
    assert flows_of(saved("time_ms\n" + "\n".join(map(str, rng.permutation(np.cumsum(gaps))))), warn=lambda _: None)


def test_a_quotation_is_closed_on_its_line_even_at_the_end(saved):
    with pytest.raises(Error, match="quotation mark"):
        flows_of(saved(CLEAN + '2,"60\n'))
