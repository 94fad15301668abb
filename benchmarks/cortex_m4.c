/* Calls an export on every row of rows.h, and prints each control, the timer ticks that it took and the stack. */
#include <stdint.h>
#include <stdio.h>
#include "controller.h"
#include "rows.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS REGISTER(0xE000E018)
enum { PAINTED = 4096, PAINT = 0x5AFE57AC, TIMER_MASK = 0xFFFFFF };

extern void _start(void);

static void reset(void) {
    REGISTER(0xE000ED88) |= 0xF << 20; /* turns the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {(void (*)(void))0x20100000, reset};

int main(void) {
    static controller_loop loop;
    static float control[CONTROLLER_CONTROLS];
    REGISTER(0xE000E014) = TIMER_MASK;
    REGISTER(0xE000E010) = 5;
    for (unsigned row = 0; row < sizeof rows / sizeof *rows; row++) {
        volatile uint32_t *top;
        __asm__ volatile("mov %0, sp" : "=r"(top));
        for (int depth = 1; depth <= PAINTED; depth++) top[-depth] = PAINT;
#ifdef PERIODS /* rows.h has whole runs in scenes */
        if (row % PERIODS == 0) controller_init(&loop);
        else controller_applied(&loop, rows[row - 1] + CONTROLLER_STATES + CONTROLLER_CONTROLS);
        const controller_scene scene = scene_of(row);
#else
        controller_init(&loop);
#endif
        const uint32_t before = TICKS;
#ifdef PERIODS
        controller_scene_step(&loop, rows[row], rows[row] + CONTROLLER_STATES, &scene, control, NULL);
#elif CONTROLLER_HAS_FILTER
        controller_filter_step(&loop, rows[row], rows[row] + CONTROLLER_STATES, control, NULL);
#else
        controller_step(&loop, rows[row], control, NULL);
#endif
        const uint32_t ticks = (before - TICKS) & TIMER_MASK;
        int depth = PAINTED;
        while (top[-depth] == PAINT) depth--;
        printf("%lu %d", (unsigned long)ticks, 4 * depth);
        for (int axis = 0; axis < CONTROLLER_CONTROLS; axis++) printf(" %.9g", control[axis]);
        printf("\n");
    }
    return 0;
}
