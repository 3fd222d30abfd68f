/* A PLC's Modbus master with a PI for vdv-isothermal: master PORT SPEED
 * Like a real one, it knows scaled words alone, keeps its own time and writes at every poll. */
#include <math.h>
#include <modbus/modbus.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { COUNTER, STATUS, CB, SETPOINT = 500, FULL_SCALE = 27648, BAD = 32767 };
static const double KP = 1.053, TI_S = 50, CB_SPAN = 5, D_SPAN = 3, D_HIGH = 1.25;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    modbus_t *plant = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    modbus_set_response_timeout(plant, 60, 0);
    if (modbus_connect(plant) < 0) return 1;
    double last_error = NAN, last_at = 0;
    for (uint16_t in[3], setpoint, out, last_count = 0;; usleep(10000)) {
        if (modbus_read_input_registers(plant, COUNTER, 3, in) < 0 ||
            modbus_read_input_registers(plant, SETPOINT, 1, &setpoint) < 0 ||
            modbus_read_registers(plant, 0, 1, &out) < 0)
            return 1;
        int is_usable = in[COUNTER] != last_count && in[STATUS] & 1 && in[CB] != BAD;
        double error = is_usable ? (setpoint - in[CB]) * CB_SPAN / FULL_SCALE : NAN, at = now();
        double move = KP * (error - last_error + error * (at - last_at) * atof(argv[2]) / TI_S);
        if (isfinite(move))
            out = lround(fmin(fmax(out + move * FULL_SCALE / D_SPAN, 0), D_HIGH * FULL_SCALE / D_SPAN));
        if (modbus_write_registers(plant, 0, 1, &out) < 0) return 1;
        last_count = in[COUNTER], last_error = error, last_at = at;
    }
}
