/* A PI speed controller around an exported model. c_plant.py writes motor.c and motor.h, and
 * builds this with:  cc -std=c99 -O2 -I. c_plant.c motor.c -lm */
#include <stdio.h>

#include "motor.h"

int main(void)
{
    const double at_rest[motor_NX] = {0}, target = 0.6;
    double speed[motor_NY], voltage[motor_NU], integral = 0;
    motor_state motor;

    motor_init(&motor, at_rest, NULL);
    for (int tick = 0; tick < 80; tick++) {
        if (motor_output(&motor, speed) != 0) return 1;
        integral += target - speed[0];
        voltage[0] = 0.5 * (target - speed[0]) + 0.15 * integral;
        if (motor_step(&motor, voltage, speed) != 0) return 1;
        printf("%.17g %.17g\n", voltage[0], speed[0]);
    }
    return 0;
}
