// libmodbus as a fast PLC: input 0 is a flow that follows the valve in holding 0, in thousandths.
#include <modbus/modbus.h>
#include <stdlib.h>

int main(int count, char **arguments) {
    modbus_t *link = modbus_new_tcp("127.0.0.1", atoi(arguments[1]));
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 1, 1);
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int listener = modbus_tcp_listen(link, 1), length;
    double flow = 0;
    while (modbus_tcp_accept(link, &listener) != -1) {
        while ((length = modbus_receive(link, request)) > 0) {
            flow += 0.002 * (0.6 * 5 * map->tab_registers[0] - flow);
            map->tab_input_registers[0] = flow;
            modbus_reply(link, request, length, map);
        }
        modbus_close(link);
    }
    return 1;
}
