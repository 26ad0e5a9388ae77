/* Preloaded, it makes write() on a terminal return only when the bytes would have left the wire,
 * as a PL011's does in RS-485 mode. RTUBUS_TEST_CHARACTER_NS is the time of one character. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

ssize_t write(int fd, const void *data, size_t size)
{
    ssize_t written = syscall(SYS_write, fd, data, size);
    int saved = errno;
    unsigned number;
    /* Only the simulator's end of a pty has a number to give. */
    if (written > 0 && fd > STDERR_FILENO && isatty(fd) && ioctl(fd, TIOCGPTN, &number) != 0) {
        long long ns = written * atoll(getenv("RTUBUS_TEST_CHARACTER_NS"));
        struct timespec left = {ns / 1000000000, ns % 1000000000};
        while (nanosleep(&left, &left) != 0) {}
    }
    errno = saved;
    return written;
}
