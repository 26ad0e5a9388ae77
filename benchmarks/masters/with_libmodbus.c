/* libmodbus in a bare loop, speaking the protocol of task.py.
 *
 * Arguments: port, baud, retries, and the microseconds to pause before each request.
 * Each line of input is a block: unit, whether it is dead, address, count, the number of fields,
 * and for each field its offset, its divisor and the value that it must have.
 */
#include <modbus/modbus.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

enum { MAX_BLOCKS = 4096, MAX_FIELDS = 16, TIMEOUT_US = 100000 };

typedef struct {
    int offset;
    double divisor, value;
} field;

typedef struct {
    int unit, dead, address, count, field_count;
    field fields[MAX_FIELDS];
} block;

static block blocks[MAX_BLOCKS];
static long right, failed, wrong;
static volatile sig_atomic_t stopping;

static void stop(int number)
{
    (void)number;
    stopping = 1;
}

static int scan_block(block *b)
{
    if (scanf("%d %d %d %d %d", &b->unit, &b->dead, &b->address, &b->count, &b->field_count) != 5)
        return 0;
    for (field *f = b->fields; f < b->fields + b->field_count; f++)
        if (scanf("%d %lf %lf", &f->offset, &f->divisor, &f->value) != 3)
            return 0;
    return 1;
}

static int read_block(modbus_t *line, const block *b, int retries, useconds_t pause)
{
    uint16_t words[MODBUS_MAX_READ_REGISTERS];
    modbus_set_slave(line, b->unit);
    for (int try = 0; try <= retries; try++) {
        if (pause)
            usleep(pause);
        if (modbus_read_registers(line, b->address, b->count, words) == b->count) {
            int equal = 1;
            for (const field *f = b->fields; f < b->fields + b->field_count; f++)
                equal &= (int16_t)words[f->offset] / f->divisor == f->value;
            right += equal * b->field_count;
            wrong += !equal;
            return 1;
        }
        modbus_flush(line);
    }
    failed += !b->dead;
    return 0;
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        puts(LIBMODBUS_VERSION_STRING);
        return 0;
    }
    int count = 0, retries = atoi(argv[3]);
    useconds_t pause = (useconds_t)atoi(argv[4]);
    while (count < MAX_BLOCKS && scan_block(&blocks[count]))
        count++;
    modbus_t *line = modbus_new_rtu(argv[1], atoi(argv[2]), 'N', 8, 1);
    if (line == NULL || modbus_connect(line) != 0) {
        perror(argv[1]);
        return 1;
    }
    modbus_set_response_timeout(line, 0, TIMEOUT_US);
    modbus_set_byte_timeout(line, 0, TIMEOUT_US);
    prctl(PR_SET_TIMERSLACK, 1UL); /* or each pause would run 50 microseconds over */
    signal(SIGTERM, stop);
    puts("ready");
    fflush(stdout);
    while (!stopping) {
        int passed_over = 0;
        for (const block *b = blocks; b < blocks + count && !stopping; b++)
            if (b->unit != passed_over && !read_block(line, b, retries, pause))
                passed_over = b->unit;
    }
    printf("%ld %ld %ld\n", right, failed, wrong);
    modbus_close(line);
    modbus_free(line);
    return 0;
}
