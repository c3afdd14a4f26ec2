/* The native engine's thread: read a batch, schedule it, send the verdicts that are due, sleep.
 *
 * The loop never takes the GIL. Python's calls share `lock` with it, and hold it for microseconds and
 * never across a system call, so neither a scrape nor the garbage collector can delay a packet.
 * This needs _GNU_SOURCE, which Python.h defines. */
#pragma once
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "schedule.h"

enum { BATCH = 64 };      /* messages that one system call reads */
enum { DATAGRAM = 1024 }; /* bytes of room for a message, which has only the start of its packet */

/* The most that a turn sends. It reads on while a full queue leaves, or the socket would fill meanwhile, and the
 * kernel would let new packets overtake. */
enum { VERDICT_BATCH = 2 * BATCH };

#define NS_PER_SECOND 1000000000LL
#define IDLE_NS 50000000 /* the longest sleep: the watchdog needs turns even with no traffic */
#define SLICE_NS 100000  /* the shortest time slice that the kernel grants */

/* Waking costs more than a packet does. So a busy loop naps, and then takes up at once all that has come or fallen
 * due meanwhile. It is busy if a turn moved BUSY_TURN packets, and the next release is within the nap. */
#define NAP_NS 100000
enum { BUSY_TURN = 3 };
enum { NAPS_PER_STEP = 100 }; /* at least, since a nap is jitter to the detector */

/* Challenges by themselves bear longer naps: their packets come only to wait, and are read to the millisecond. The loop
 * is then also busy if its turns come faster than naps. A gate cuts a nap short, unless a release is under way. */
#define CHALLENGE_NAP_NS 400000

typedef struct {
    pthread_mutex_t lock; /* for `closing` and `schedule` */
    int wake;             /* an eventfd that ends the loop's sleep */
    bool closing;         /* the loop is to end once its socket is empty */
    Schedule schedule;
} Loop;

/* What a running loop talks to. */
typedef struct {
    int socket;
    int queue;     /* the number that the socket is bound to */
    int new_flows; /* an eventfd that tells Python of new flows and challenges */
    int echoes;    /* a socket that is given an echo's number once earlier verdicts are sent */
} Channels;

/* What a turn has left to do once it gives up the lock. */
typedef struct {
    Ticket leaving[VERDICT_BATCH];
    uint32_t leaving_count;
    bool has_more;       /* to send in the next turn */
    int64_t before_echo; /* verdicts that are yet to be sent before it */
    uint32_t echo;       /* to answer, or 0 */
    bool calls_python;
    bool closing;
    int64_t began;      /* when the turn did */
    int64_t deadline;   /* of the next release */
    int64_t since_turn; /* from the one before */
    int64_t step;       /* the lattice's smallest, or 0 while it has no flows */
    bool has_challenges;
} Agenda;

enum { SOCKET_WAIT, WAKE_WAIT, WAITS }; /* what a sleep waits on */

/* Sets errno if it fails. The loop must be closed even then. */
static bool loop_open(Loop *self, uint32_t max_flows, uint32_t max_held) {
    pthread_mutexattr_t inherit; /* or a real-time loop could wait on a thread that has lost its CPU */
    pthread_mutexattr_init(&inherit);
    pthread_mutexattr_setprotocol(&inherit, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&self->lock, &inherit);
    self->wake = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    return self->wake >= 0 && schedule_open(&self->schedule, max_flows, max_held, BATCH);
}

static void loop_close(Loop *self) {
    schedule_close(&self->schedule);
    close(self->wake);
}

static void loop_wake(Loop *self) {
    eventfd_write(self->wake, 1);
}

static int64_t monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

/* By default a timer may be 50 µs late, and a thread that wakes waits out another's time slice.
 * Asking for short slices needs no privilege. Kernels before 6.12 ignore it. */
static void make_thread_punctual(void) {
    prctl(PR_SET_TIMERSLACK, 1);
    struct { /* the kernel's sched_attr, which older C libraries lack */
        uint32_t size;
        uint32_t policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t slice;
        uint64_t deadline;
        uint64_t period;
    } own;
    if (syscall(SYS_sched_getattr, 0, &own, sizeof own, 0) != 0 || own.policy != SCHED_OTHER) return;
    own.slice = SLICE_NS;
    syscall(SYS_sched_setattr, 0, &own, 0);
}

/* The part of a turn that holds the lock: schedules what was read, and takes over what is to be sent. */
static inline void schedule_batch(Loop *self, const struct mmsghdr *messages, int count, Agenda *agenda) {
    Schedule *schedule = &self->schedule;
    Queues *queues = &schedule->queues;
    pthread_mutex_lock(&self->lock);
    int64_t now = monotonic();
    for (int i = 0; i < count; i++)
        receive(schedule, messages[i].msg_hdr.msg_iov->iov_base, messages[i].msg_len, now);
    agenda->since_turn = now - agenda->began;
    agenda->began = now;
    agenda->deadline = release_due(schedule, now);
    queues->counts.turns++;

    if (schedule->echo) {
        agenda->echo = schedule->echo;
        agenda->before_echo = queues->leaving_count;
        schedule->echo = 0;
    }
    agenda->leaving_count = take_leaving(queues, agenda->leaving, VERDICT_BATCH);
    agenda->has_more = queues->leaving_count;
    agenda->calls_python = queues->calls_python;
    queues->calls_python = false;
    agenda->step = schedule->lattice.table.count ? schedule->lattice.policy.steps[0] : 0;
    agenda->has_challenges = schedule->challenges.table.count;
    agenda->closing = self->closing;
    pthread_mutex_unlock(&self->lock);
}

/* Returns errno if the verdicts could not be sent. */
static int send_verdicts(int socket, uint16_t queue, const Ticket *tickets, uint32_t count) {
    Verdict verdicts[VERDICT_BATCH];
    for (uint32_t i = 0; i < count; i++)
        verdicts[i] = verdict_for(queue, tickets[i]);
    while (count && send(socket, verdicts, count * sizeof *verdicts, 0) < 0) {
        bool worth_retrying = errno == EINTR || errno == ENOBUFS || errno == ENOMEM;
        if (!worth_retrying) return errno;
    }
    return 0;
}

/* For a turn whose verdicts have been sent. */
static inline void answer_echo(int echoes, Agenda *agenda) {
    if (!agenda->echo) return;
    agenda->before_echo -= agenda->leaving_count;
    if (agenda->before_echo > 0) return;
    send(echoes, &agenda->echo, sizeof agenda->echo, MSG_DONTWAIT);
    agenda->echo = 0;
}

/* How long to nap, or 0. The next release is `sleep` away, and `count` is what the read returned. */
static inline int64_t nap_for(const Agenda *agenda, int count, int64_t sleep) {
    int moved = (count > 0 ? count : 0) + (int)agenda->leaving_count;
    if (agenda->step) {
        int64_t nap = sooner(NAP_NS, agenda->step / NAPS_PER_STEP);
        return moved >= BUSY_TURN && sleep < nap ? nap : 0;
    }
    bool is_busy = moved >= BUSY_TURN || (moved && agenda->since_turn < CHALLENGE_NAP_NS);
    if (!is_busy || !agenda->has_challenges) return 0;
    return agenda->leaving_count ? CHALLENGE_NAP_NS : sooner(CHALLENGE_NAP_NS, sleep);
}

/* Naps, or else sleeps until a message, a release or Python calls for a turn.
 * The socket's `revents` then say whether it is worth reading. */
static inline void await_turn(const Loop *self, struct pollfd waits[WAITS], const Agenda *agenda, int count) {
    int64_t now = agenda->leaving_count ? monotonic() : agenda->began; /* only sending takes time worth counting */
    int64_t sleep = agenda->deadline - now;
    int64_t nap = nap_for(agenda, count, sleep);
    if (nap > 0) {
        nanosleep(&(struct timespec){.tv_nsec = nap}, NULL);
        waits[SOCKET_WAIT].revents = POLLIN;
        return;
    }
    if (sleep < 0) sleep = 0;
    if (sleep > IDLE_NS) sleep = IDLE_NS;
    int ready = ppoll(waits, WAITS, &(struct timespec){.tv_nsec = sleep}, NULL);
    if (ready > 0 && waits[WAKE_WAIT].revents) eventfd_read(self->wake, &(eventfd_t){0});
}

/* Whether a read that failed in this way ends the loop. ENOBUFS only says that the socket has been full. */
static inline bool is_fatal(int error) {
    return error != EAGAIN && error != EINTR && error != ENOBUFS;
}

/* Returns 0 once the loop has closed, or else errno. */
static int serve(Loop *self, Channels channels) {
    static __thread uint8_t data[BATCH][DATAGRAM];
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){.iov_base = data[i], .iov_len = DATAGRAM};
        messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &vectors[i], .msg_iovlen = 1}};
    }
    struct pollfd waits[WAITS] = {
        [SOCKET_WAIT] = {.fd = channels.socket, .events = POLLIN, .revents = POLLIN},
        [WAKE_WAIT] = {.fd = self->wake, .events = POLLIN},
    };
    Agenda agenda = {0};

    for (;;) {
        bool worth_reading = waits[SOCKET_WAIT].revents || agenda.closing || agenda.has_more;
        int count = worth_reading ? recvmmsg(channels.socket, messages, BATCH, MSG_DONTWAIT, NULL) : 0;
        if (count < 0 && is_fatal(errno)) return errno;
        if (agenda.closing && count <= 0 && !agenda.has_more) return 0;

        schedule_batch(self, messages, count, &agenda);

        int error = send_verdicts(channels.socket, channels.queue, agenda.leaving, agenda.leaving_count);
        if (error) return error;
        answer_echo(channels.echoes, &agenda);
        if (agenda.calls_python) eventfd_write(channels.new_flows, 1);

        if (count < BATCH && !agenda.closing && !agenda.has_more) await_turn(self, waits, &agenda, count);
    }
}
