/* Modbus TCP clients that cost far less than the gateway which they load.
 *
 *     gateway_load PORT CLIENTS MILLISECONDS UNITS ADDRESS VALUE
 *
 * Each client has one read outstanding on loopback, and goes round the units. Every reply is
 * compared with VALUE. Prints the right replies, the wrong ones, and the 99th percentile of their
 * times in seconds. */

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { MOST_CLIENTS = 200, STEPS = 100000, HEADER = 6 };
static const double STEP = 1e-5;

struct client {
    int socket, unit;
    uint16_t transaction;
    double sent;
    size_t length;
    uint8_t reply[300];
};

static struct client clients[MOST_CLIENTS];
static long took[STEPS];
static int units, address, value;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void fail(const char *what) {
    fprintf(stderr, "gateway_load: %s\n", what);
    exit(1);
}

static void ask(struct client *client) {
    int id = ++client->transaction, unit = client->unit = client->unit % units + 1;
    uint8_t request[] = {id >> 8, id, 0, 0, 0, 6, unit, 3, address >> 8, address, 0, 1};
    client->length = 0;
    client->sent = now();
    if (write(client->socket, request, sizeof request) != sizeof request) fail("cannot send");
}

static int is_right(const struct client *client) {
    int id = client->transaction;
    uint8_t right[] = {id >> 8, id, 0, 0, 0, 5, client->unit, 3, 2, value >> 8, value};
    return client->length == sizeof right && !memcmp(client->reply, right, sizeof right);
}

static void start(struct client *client, int port, int poller) {
    struct sockaddr_in gateway = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct epoll_event readable = {.events = EPOLLIN, .data.ptr = client};
    client->socket = socket(AF_INET, SOCK_STREAM, 0);
    client->unit = client - clients;
    if (connect(client->socket, (struct sockaddr *)&gateway, sizeof gateway)) fail("no connection");
    setsockopt(client->socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    epoll_ctl(poller, EPOLL_CTL_ADD, client->socket, &readable);
    ask(client);
}

int main(int count, char **words) {
    if (count != 7 || atoi(words[2]) > MOST_CLIENTS) fail("see the top of its source for its use");
    units = atoi(words[4]), address = atoi(words[5]), value = atoi(words[6]);
    int poller = epoll_create1(0);
    double end = now() + atoi(words[3]) / 1e3;
    for (int at = 0; at < atoi(words[2]); at++) start(&clients[at], atoi(words[1]), poller);
    long right = 0, wrong = 0;
    while (now() < end) {
        struct epoll_event events[MOST_CLIENTS];
        for (int ready = epoll_wait(poller, events, MOST_CLIENTS, 10); ready-- > 0;) {
            struct client *client = events[ready].data.ptr;
            size_t room = sizeof client->reply - client->length;
            ssize_t got = read(client->socket, client->reply + client->length, room);
            if (got <= 0) fail("the gateway hung up");
            client->length += got;
            if (client->length < HEADER || client->length < HEADER + (size_t)client->reply[5])
                continue;
            long steps = (now() - client->sent) / STEP;
            took[steps < STEPS ? steps : STEPS - 1]++;
            is_right(client) ? right++ : wrong++;
            ask(client);
        }
    }
    int p99 = 0;
    for (long seen = took[0]; seen < 0.99 * (right + wrong);) seen += took[++p99];
    printf("%ld %ld %g\n", right, wrong, (p99 + 1) * STEP);
}
