/* A second thread that stays awake between calls. Waking one takes as long as half a training step's rollout.
 * machine.py puts this after machine.c. */
#include <sched.h>
#include <time.h>

/* The arguments of `run`, and whether the helper is done with them. */
typedef struct {
    const int32_t *code;
    const Buffer *buffers;
    const Layer *layers;
    float *frames;
    Size frame_stride;
    float *scratch;
    Size widest, first_row, rows, steps, reverse, is_done;
} Job;

static void work(const Job *job) {
    run(job->code, job->buffers, job->layers, 0, job->frames, job->frame_stride, job->scratch, job->widest, job->first_row,
        job->rows, job->steps, job->reverse);
}

static int swap(Job **desk, Job *expected, Job *wanted) {
    return __atomic_compare_exchange_n(desk, &expected, wanted, 0, __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
}

/* Offers the second job on the desk, and takes it back if no helper has begun it when the first is done. */
void run_both(Job **desk, Job *jobs) {
    const int is_offered = swap(desk, 0, jobs + 1);
    work(jobs);
    if (!is_offered || swap(desk, jobs + 1, 0)) work(jobs + 1);
    else while (!__atomic_load_n(&jobs[1].is_done, __ATOMIC_ACQUIRE)) sched_yield();
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* Returns once nothing has been offered for `patience` seconds. Meanwhile it gives way to whoever wants its core. */
void help(Job **desk, double patience) {
    for (double last = seconds(); seconds() - last < patience; sched_yield()) {
        Job *job = __atomic_load_n(desk, __ATOMIC_RELAXED);
        if (job && swap(desk, job, 0)) {
            work(job);
            __atomic_store_n(&job->is_done, 1, __ATOMIC_RELEASE);
            last = seconds();
        }
    }
}
