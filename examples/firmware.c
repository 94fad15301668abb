/* Drives the cart of cart.py down its steepest slope at full throttle, behind the exported live filter.
 *
 *   python scripts/export.py run=DIR problem.file=examples/cart.py format=c filter=true name=cart
 *   cc -IDIR examples/firmware.c DIR/cart.c -lm && ./a.out
 */
#include <math.h>
#include <stdio.h>
#include "cart.h"

/* The run's own. With another, the loop finds its measurements implausible and keeps falling back to its backup. */
#ifndef DRAG
#define DRAG 0.1f
#endif

int main(void) {
    cart_loop loop;
    float state[CART_STATES] = {0, 0}, throttle[CART_CONTROLS] = {2}, drive[CART_CONTROLS];
    int acted, overrides = 0;
    cart_init(&loop);
    for (int step = 0; step < 200; step++) {
        if (cart_filter_step(&loop, state, throttle, drive, &acted)) return 1;
        const float acceleration = drive[0] + 0.5f - DRAG * state[1] * fabsf(state[1]);
        state[0] += CART_PERIOD * (state[1] + CART_PERIOD / 2 * acceleration);
        state[1] += CART_PERIOD * acceleration;
        overrides += acted;
    }
    printf("%.3f m from the door, after %d overrides\n", 4 - state[0], overrides);
    return 0;
}
