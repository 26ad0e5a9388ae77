/* Private to the engine: how its thread sleeps, and how the two threads wake each other. */
#ifndef RTU_WAIT_H
#define RTU_WAIT_H

#include <stdbool.h>
#include <stdint.h>

/* A descriptor that is readable from when it is rung until it is cleared. */
typedef struct {
    int fds[2]; /* to read and to write; one eventfd where there is such a thing */
    bool rung;  /* guarded by the caller's lock */
} rtu_bell;

/* False, with errno set, on failure. Close it either way. */
bool rtu_bell_open(rtu_bell *b);
void rtu_bell_close(rtu_bell *b);

/* Under the lock: whether the caller must go on to rtu_bell_ring. Ringing twice costs nothing. */
bool rtu_bell_claim(rtu_bell *b);

/* Best after letting go of the lock: the thread that wakes wants it first thing. */
void rtu_bell_ring(const rtu_bell *b);

/* Under the lock. */
void rtu_bell_clear(rtu_bell *b);

/* Sleep until `until_ns`, a poke, or bytes on `port` (-1 for none). True if the port woke us. */
bool rtu_sleep_until(int64_t until_ns, int poke, int port);

/* The same, for the end of a silence. A thread wakes tens of microseconds late, so it sleeps
 * `*lead_ns` less and spins for the rest. The lead is learned, up to `most_ns`. */
bool rtu_sleep_exactly(int64_t until_ns, int poke, int port, int64_t *lead_ns, int64_t most_ns);

/* For the calling thread. */
void rtu_ask_to_wake_on_time(void);

#endif
