/* A libmodbus TCP server for one client. It prints its port, and holds the same as peers.py's. */
#include <modbus/modbus.h>
#include <netinet/in.h>
#include <stdio.h>

int main(void)
{
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *tables = modbus_mapping_new(64, 64, 10, 64);
    for (int n = 0; n < 64; n++) {
        tables->tab_input_bits[n] = n % 3 == 0;
        tables->tab_registers[n % 10] = (uint16_t)(n % 10);
        tables->tab_input_registers[n] = (uint16_t)(1000 + n);
    }
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    int listener = modbus_tcp_listen(modbus, 1);
    if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size) != 0)
        return 1;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    modbus_tcp_accept(modbus, &listener);
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    for (int length; (length = modbus_receive(modbus, request)) >= 0;)
        modbus_reply(modbus, request, length, tables);
    return 0;
}
