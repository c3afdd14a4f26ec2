"""The decoder under challenges: what it names, and how it bears logs, clocks and its limits."""

import numpy as np
import pytest

from bench.channels import STEP
from bench.flows import FIRST_CLIENT_PORT, SERVICE_PORT, as_connections, as_flows, findings
from bench.held import TAG, Scene, checking_in
from ipdmark import Key, Policy, embed
from ipdmark._decode.challenge.terms import MAX_CHALLENGES, Challenges
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected, Marked
from ipdmark._decode.findings import Detected, Proven, Sighted
from ipdmark._text.units import MILLISECOND as MS
from ipdmark._text.units import SECOND

HOLD = 400 * MS
TERMS = Challenges((HOLD,))


@pytest.fixture
def scene():
    return Scene.of(1, 12)


def carrier(scene):
    return scene.delayed(scene.held(scene.poisson(30)), 10 * MS)


def proven(found):
    return [each for each in found if isinstance(each, Proven)]


def sources(found):
    return [int(each.flow.source) for each in proven(found)]


def test_the_carrier_is_sighted_and_proven_once_among_many_flows(scene):
    found = findings(scene.decoder(), carrier(scene), *(scene.poisson(30) for _ in range(500)))
    assert [(type(each), int(each.flow.source)) for each in found] == [(Sighted, 0), (Proven, 0)]
    proof = found[1].proof
    assert (proof.tag, proof.hold, proof.clock_error, proof.hastening) == (TAG, HOLD, 5 * MS, 2 * MS)
    assert scene.start <= proof.start < scene.start + 2 * HOLD and proof.time < scene.start + 5 * SECOND
    assert 10 * MS < proof.delay < 25 * MS and proof.false_alarm <= 1e-9 and proof.gates < proof.packets


def test_findings_do_not_depend_on_how_packets_are_batched(scene):
    packets, decoder = as_flows(carrier(scene), scene.poisson(30)), scene.decoder()
    singly = [each for at in range(len(packets)) for each in decoder.feed(packets[at : at + 1])]
    assert singly == list(scene.decoder().feed(packets)) and len(singly) == 2


def test_a_live_detector_proves_a_flow_that_has_just_fallen_silent(scene):
    seen = carrier(scene)
    (proof,) = (each.proof for each in proven(findings(scene.decoder(), seen)))
    decoder = scene.decoder()
    assert not proven(decoder.feed(as_flows(seen[seen < proof.time])))
    assert proven(decoder.feed(now=proof.time + 200 * MS))[0].proof == proof
    (state,) = decoder.challenges.states(10)
    assert state.proven and state.sighted and state.tag == TAG


def test_short_connections_are_read_together_and_only_within_their_host():
    scene = Scene.of(2, 60)
    seen = checking_in(20 * MS)(scene).seen
    connections = np.split(seen, len(seen) // 3)
    packets = as_flows(*connections)
    apart, together = (scene.decoder() for _ in range(2))
    assert not [*apart.feed(as_connections(packets.copy(), per_host=1)), *apart.finish()]
    (found,) = proven([*together.feed(as_connections(packets, per_host=100)), *together.finish()])
    begun = sum(each[0] < found.proof.time for each in connections)
    ports = tuple(range(FIRST_CLIENT_PORT, FIRST_CLIENT_PORT + begun))
    assert found.connections.count == begun > 3 and found.connections.client_ports == ports
    assert found.flow.source_port in ports[-2:] and found.connections.service_port == SERVICE_PORT


@pytest.mark.parametrize("seed", range(5))
def test_a_group_is_named_by_a_connection_that_hit_and_not_by_another_users(seed):
    scene = Scene.of(seed, 30)
    brief = np.array_split(scene.delayed(scene.held(scene.poisson(100)), 10 * MS), 40)
    packets = as_connections(as_flows(scene.poisson(30), *brief), per_host=100)
    (found,) = proven(scene.decoder().feed(packets))
    assert found.connections.count > 3 and found.flow.source_port != FIRST_CLIENT_PORT
    assert FIRST_CLIENT_PORT not in found.connections.client_ports


def test_a_connection_that_is_proven_by_itself_speaks_for_its_group(scene):
    packets = as_connections(as_flows(carrier(scene), scene.poisson(0.5)), per_host=2)
    (found,) = proven(scene.decoder().feed(packets))
    assert (found.flow.source_port, found.connections.count) == (FIRST_CLIENT_PORT, 1)


def test_both_schemes_are_read_side_by_side(scene):
    marked = embed(scene.poisson(50), scene.key, 7, Policy(STEP)).releases
    decoder = Decoder([(scene.key, STEP)], expected=Expected([TAG]), challenges=TERMS)
    found = [(type(each), int(each.flow.source)) for each in findings(decoder, carrier(scene), marked)]
    assert {each for each in found if each[0] in (Proven, Detected)} == {(Proven, 0), (Detected, 1)}


def test_a_fixed_tag_is_found_whenever_its_challenge_begins_under_any_key_and_hold(scene):
    before = np.sort(scene.rng.integers(scene.start - 600 * SECOND, scene.start - 2 * SECOND, 12_000))
    marks = [(Key(bytes(32)), ()), (scene.key, ())]
    decoder = Decoder(marks, expected=Expected([TAG, 1]), challenges=Challenges((HOLD, 3 * HOLD)))
    (found,) = proven(findings(decoder, np.concatenate([before, carrier(scene)])))
    assert (found.key_id, found.proof.tag, found.proof.hold) == (scene.key.id, TAG, HOLD)


def test_a_log_that_comes_late_costs_no_evidence(scene):
    packets, expected = as_flows(carrier(scene)), Expected()
    decoder = Decoder([(scene.key, ())], expected=expected, challenges=Challenges((3 * HOLD,)))
    late = packets["time"].searchsorted(scene.start + 4 * SECOND)
    assert not list(decoder.feed(packets[:late]))
    expected.begin(Marked(None, TAG, scene.key.id, None, HOLD), scene.start)
    assert proven(decoder.feed(packets[late:]))[0].proof == proven(scene.decoder().feed(packets))[0].proof


def test_a_challenge_is_dropped_after_its_end_and_another_keys_is_not_read(scene):
    expected = Expected()
    expected.end(Marked(1, TAG, None, None, HOLD), scene.start, scene.start + SECOND)
    expected.begin(Marked(2, TAG, "12345678", None, HOLD), scene.start)
    decoder = Decoder([(scene.key, ())], expected=expected, challenges=TERMS)
    read = []
    for second in range(-1, 8):
        assert not list(decoder.feed(now=scene.start + second * SECOND))
        read.append(decoder.challenges.read)
    assert read == [0, 1, 1, 1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("jump", [-3600 * SECOND, 10 * 365 * 86_400 * SECOND])
def test_it_reads_on_after_the_clock_jumps(scene, jump):
    decoder = Decoder([(scene.key, ())], expected=Expected([TAG]), challenges=TERMS)
    assert not list(decoder.feed(as_flows(scene.poisson(30) - jump)))
    assert sources(findings(decoder, carrier(scene))) == [0]


def test_flows_may_be_evicted_and_end_while_they_are_weighed(scene):
    decoder = Decoder([(scene.key, ())], max_flows=20, idle=SECOND, expected=Expected([TAG]), challenges=TERMS)
    brief = [time + np.arange(6) * 150 * MS for time in scene.poisson(15)]
    packets = as_connections(as_flows(carrier(scene), *[[]] * 4, *brief), per_host=5)
    assert sources([*decoder.feed(packets), *decoder.finish()]) == [0]
    assert decoder.table.evicted > 10 and decoder.table.flows == 0


def test_past_its_limits_it_counts_what_it_leaves_out(scene):
    expected = Expected()
    for tag in range(MAX_CHALLENGES + 5):
        expected.begin(Marked(None, tag, None, None, HOLD), scene.start)
    expected.begin(Marked(None, TAG, None, None, 60 * MS), scene.start)  # too short for the clock's error
    decoder = Decoder([(scene.key, ())], expected=expected, challenges=Challenges((HOLD,), clock_error=20 * MS))
    assert not list(decoder.feed(as_flows(*[scene.start + np.arange(12) * 100 * MS] * 1030)))
    assert (decoder.challenges.read, decoder.unread_challenges) == (MAX_CHALLENGES, 6)
    assert decoder.challenges.shed()["pairs"] > 0
