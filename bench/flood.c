/* Sends small UDP packets out of eth0:  flood FIRST_FLOW FLOWS PACKETS_PER_SECOND SECONDS ORDER PORT PER_HOST
 *
 * Flow n comes from 192.0.2.16 + n / PER_HOST, port 1024 + n % PER_HOST, and goes to PORT of the lab's monitor.
 * ORDER is "random" or "turns". A rate of 0 is as fast as possible.
 * ORDER may also be a number, for a scan: each flow is new, and has from one to so many packets, 20 ms apart. The hosts
 * then take turns, and one that runs out of source ports goes on to PORT + 2, and so on.
 * It prints the packets sent and the seconds taken. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/ip.h>
#include <netinet/udp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define FIRST_SOURCE 0xc0000210 /* 192.0.2.16 */
#define MONITOR 0xc6336402      /* 198.51.100.2 */
enum { FIRST_PORT = 1024 };
enum { PAYLOAD = 36 };           /* bytes, for an IP packet of 64 */
enum { BATCH = 64 };             /* packets that one system call sends */
enum { SEND_BUFFER = 64 << 20 }; /* bytes, so that packets which the router holds do not block the sender */
enum { SOURCE_PORTS = 60000 };
#define SCAN_GAP 0.02 /* seconds between a flow's packets */
enum { PAUSE_US = 50 }; /* when no packet is due */

typedef struct {
    long first_flow;
    long flows;
    double rate;
    double seconds;
    bool at_random;
    int longest; /* of a scan's flows, or 0 */
    int port;
    long flows_per_host;
} Flood;

typedef struct {
    struct iphdr ip;
    struct udphdr udp;
    char payload[PAYLOAD];
} Datagram;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* A flood that has fallen behind its rate gets as long again, and a second, to catch up. */
static bool goes_on(const Flood *flood, long sent, double elapsed) {
    if (!flood->rate) return elapsed < flood->seconds;
    return sent < flood->rate * flood->seconds && elapsed < 2 * flood->seconds + 1;
}

/* How many packets to send now. */
static long due_by(const Flood *flood, long sent, double elapsed) {
    if (!flood->rate) return BATCH;
    if (elapsed > flood->seconds) elapsed = flood->seconds;
    long due = (long)(elapsed * flood->rate) + 1 - sent;
    return due < BATCH ? due : BATCH;
}

/* The flow of a scan's packet. A round has as many packets as one flow of each length, and starts such flows. */
static long scanning_flow(const Flood *flood, long number) {
    int round_size = flood->longest * (flood->longest + 1) / 2;
    long rounds_apart = flood->rate / round_size * SCAN_GAP;
    int length = 1;
    int nth = number % round_size; /* of its flow's packets */
    for (; nth >= length; length++)
        nth -= length;
    long first_round = number / round_size + (flood->longest - nth) * rounds_apart;
    return first_round * flood->longest + length - 1;
}

/* Addresses the flood's packet of this number. The kernel fills in IP's length and checksum. */
static void write_headers(Datagram *packet, const Flood *flood, long number) {
    long flow = flood->first_flow + (flood->at_random ? lrand48() : number) % flood->flows;
    long host = flow / flood->flows_per_host;
    long own = flow % flood->flows_per_host; /* the flow's number at its host */
    if (flood->longest) {
        long hosts = (flood->flows - 1) / flood->flows_per_host + 1;
        flow = scanning_flow(flood, number);
        host = flow % hosts;
        own = flow / hosts;
    }
    packet->ip = (struct iphdr){
        .version = IPVERSION,
        .ihl = sizeof packet->ip / sizeof(uint32_t),
        .ttl = IPDEFTTL,
        .protocol = IPPROTO_UDP,
        .id = 1, /* for 0, the kernel would take the time to choose one */
        .saddr = htonl(FIRST_SOURCE + host),
        .daddr = htonl(MONITOR),
    };
    packet->udp = (struct udphdr){
        .source = htons(FIRST_PORT + own % SOURCE_PORTS),
        .dest = htons(flood->port + own / SOURCE_PORTS * 2),
        .len = htons(sizeof packet->udp + PAYLOAD),
    };
}

/* Sends the next `count` packets, as sendmmsg does. */
static int send_batch(int out, const Flood *flood, long sent, int count) {
    static Datagram packets[BATCH];
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(MONITOR)};
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];
    for (int i = 0; i < count; i++) {
        write_headers(&packets[i], flood, sent + i);
        vectors[i] = (struct iovec){.iov_base = &packets[i], .iov_len = sizeof *packets};
        messages[i] = (struct mmsghdr){
            .msg_hdr = {.msg_name = &to, .msg_namelen = sizeof to, .msg_iov = &vectors[i], .msg_iovlen = 1},
        };
    }
    return sendmmsg(out, messages, count, 0);
}

int main(int argc, char **argv) {
    if (argc != 8) return 2;
    Flood flood = {
        .first_flow = atol(argv[1]),
        .flows = atol(argv[2]),
        .rate = atof(argv[3]),
        .seconds = atof(argv[4]),
        .at_random = argv[5][0] == 'r',
        .longest = atoi(argv[5]),
        .port = atoi(argv[6]),
        .flows_per_host = atol(argv[7]),
    };
    double start = now();
    int out = socket(AF_INET, SOCK_RAW, IPPROTO_RAW);
    setsockopt(out, SOL_SOCKET, SO_SNDBUFFORCE, &(int){SEND_BUFFER}, sizeof(int));
    prctl(PR_SET_TIMERSLACK, 1);

    long sent = 0;
    for (double elapsed = 0; goes_on(&flood, sent, elapsed); elapsed = now() - start) {
        long due = due_by(&flood, sent, elapsed);
        if (due <= 0) {
            usleep(PAUSE_US);
            continue;
        }
        int count = send_batch(out, &flood, sent, due);
        if (count < 0) {
            perror("flood");
            return 1;
        }
        sent += count;
    }
    printf("%ld %f\n", sent, now() - start);
}
