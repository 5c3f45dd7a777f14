/* A rough trajectory under given controls. It takes steps of Bogacki and Shampine's pair, and where
   those stay short, of Shampine and Reichelt's Rosenbrock pair on the model's sparsity. Both have
   errors of third order. */

#include <math.h>
#include <string.h>

#include "pmp.h"

#define FOR(i, count) for (int i = 0; i < (count); i++)
#define GAMMA 0.29289321881345248 /* 1 / (2 + sqrt 2) */

/* A step changes by factors in this range, and aims at this share of what would do. */
#define LEAST_FACTOR 0.2
#define MOST_FACTOR 10.0
#define SAFETY 0.9

typedef struct {
    const pmp_course *course;
    double *w, *weights, *results, *factors, *scratch;
    double *x, *rates, *next, *next_rates, *k1, *k2, *k3, *timed;
} Work;

static size_t results_of(const pmp_function *f)
{
    return (size_t)(f->outputs + f->start[f->outputs] + f->bends + f->rates);
}

size_t pmp_course_scratch(const pmp_course *course)
{
    const pmp_routines *library = pmp_routines_for(1);
    size_t own = (size_t)(course->values->variables + course->values->outputs + 8 * course->states);
    return own + results_of(course->slopes) + (size_t)course->pattern->blocks +
           library->function_scratch(course->values) + library->function_scratch(course->slopes);
}

static void evaluate(const Work *work, const pmp_function *f, double t, const double *x)
{
    const pmp_course *course = work->course;
    const int d = course->states, m = f->variables - d;
    int low = 0, high = course->count - 1;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        *(course->times[middle] <= t ? &low : &high) = middle;
    }
    double share = fmin((t - course->times[low]) / (course->times[high] - course->times[low]), 1);
    const double *before = course->controls + (size_t)low * m,
                 *after = course->controls + (size_t)high * m;
    memcpy(work->w, x, (size_t)d * sizeof *x);
    FOR(b, m) work->w[d + b] = before[b] + share * (after[b] - before[b]);
    t = fmin(t, course->last_time);
    const pmp_table inputs[4] = {
        {work->w, 0}, {&t, 0}, {(double *)course->constants, 0}, {work->weights, 0}};
    pmp_routines_for(1)->nonzeros(f, 1, inputs, work->results, work->scratch);
}

static void find_rates(const Work *work, double t, const double *x, double *rates)
{
    evaluate(work, work->course->values, t, x);
    memcpy(rates, work->results, (size_t)work->course->states * sizeof *rates);
}

/* These two set `next` and its rates, and leave their error in k3. */
static void explicit_step(const Work *work, double t, double h)
{
    const int d = work->course->states;
    FOR(a, d) work->next[a] = work->x[a] + h / 2 * work->rates[a];
    find_rates(work, t + h / 2, work->next, work->k1);
    FOR(a, d) work->next[a] = work->x[a] + 0.75 * h * work->k1[a];
    find_rates(work, t + 0.75 * h, work->next, work->k2);
    FOR(a, d)
        work->next[a] =
            work->x[a] + h / 9 * (2 * work->rates[a] + 3 * work->k1[a] + 4 * work->k2[a]);
    find_rates(work, t + h, work->next, work->next_rates);
    FOR(a, d)
        work->k3[a] =
            h / 72 *
            (5 * work->rates[a] - 6 * work->k1[a] - 8 * work->k2[a] + 9 * work->next_rates[a]);
}

/* The LU of I - h gamma df/dx, with U's diagonal inverted. */
static void factor(const Work *work, double t, double h)
{
    const pmp_function *f = work->course->slopes;
    const pmp_pattern *lu = work->course->pattern;
    double *entries = work->factors;
    evaluate(work, f, t, work->x);
    memset(entries, 0, (size_t)lu->blocks * sizeof *entries);
    FOR(k, work->course->states) {
        const int a = lu->order[k];
        for (int e = f->start[a]; e < lu->split[a]; e++)
            if (isfinite(work->results[f->outputs + e]))
                entries[lu->block[e]] = -h * GAMMA * work->results[f->outputs + e];
        entries[lu->diagonal[a]] += 1;
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++) {
            const int b = lu->column[e];
            entries[e] *= entries[lu->diagonal[b]];
            for (int above = lu->diagonal[b] + 1, own = e + 1; above < lu->end[b]; above++) {
                while (lu->column[own] != lu->column[above]) own++;
                entries[own] -= entries[e] * entries[above];
            }
        }
        entries[lu->diagonal[a]] = 1 / entries[lu->diagonal[a]];
    }
}

static void solve(const Work *work, double *x)
{
    const pmp_pattern *lu = work->course->pattern;
    FOR(k, work->course->states) {
        const int a = lu->order[k];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            x[a] -= work->factors[e] * x[lu->column[e]];
    }
    for (int k = work->course->states - 1; k >= 0; k--) {
        const int a = lu->order[k];
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            x[a] -= work->factors[e] * x[lu->column[e]];
        x[a] *= work->factors[lu->diagonal[a]];
    }
}

static void implicit_step(const Work *work, double t, double h)
{
    const int d = work->course->states;
    const double share = 1e-4; /* Of the step, for a difference in time. */
    double *k1 = work->k1, *k2 = work->k2, *k3 = work->k3;
    factor(work, t, h);
    find_rates(work, t + share * h, work->x, work->timed);
    FOR(a, d) {
        work->timed[a] = GAMMA / share * (work->timed[a] - work->rates[a]);
        k1[a] = work->rates[a] + work->timed[a];
    }
    solve(work, k1);
    FOR(a, d) work->next[a] = work->x[a] + h / 2 * k1[a];
    find_rates(work, t + h / 2, work->next, k3);
    FOR(a, d) k2[a] = k3[a] - k1[a];
    solve(work, k2);
    FOR(a, d) {
        k2[a] += k1[a];
        work->next[a] = work->x[a] + h * k2[a];
    }
    find_rates(work, t + h, work->next, work->next_rates);
    FOR(a, d)
        k3[a] = work->next_rates[a] - (6 + sqrt(2.0)) * (k2[a] - k3[a]) -
                2 * (k1[a] - work->rates[a]) + work->timed[a];
    solve(work, k3);
    FOR(a, d) k3[a] = h / 6 * (k1[a] - 2 * k2[a] + k3[a]);
}

/* The root mean square of the last step's error over its tolerance. */
static double error_of(const Work *work)
{
    const pmp_course *course = work->course;
    double sum = 0;
    FOR(a, course->states) {
        double size = course->scales[a] + fmax(fabs(work->x[a]), fabs(work->next[a]));
        sum += work->k3[a] / size * (work->k3[a] / size);
    }
    return sqrt(sum / course->states) / course->tolerance;
}

/* The states this share of the way through the last step. */
static void interpolate(const Work *work, int stiff, double h, double s, double *to)
{
    FOR(a, work->course->states) {
        double change = work->next[a] - work->x[a], bulge;
        if (stiff)
            bulge = h * (work->k1[a] - work->k2[a]) / (1 - 2 * GAMMA);
        else
            bulge =
                (1 - s) * (h * work->rates[a] - change) - s * (h * work->next_rates[a] - change);
        to[a] = work->x[a] + s * change + s * (1 - s) * bulge;
    }
}

static Work work_in(const pmp_course *course, double *scratch)
{
    Work work;
    double **vectors[] = {&work.x,  &work.rates, &work.next, &work.next_rates,
                          &work.k1, &work.k2,    &work.k3,   &work.timed};
    work.course = course;
    FOR(i, 8) *vectors[i] = scratch + (size_t)i * course->states;
    work.w = scratch + 8 * (size_t)course->states;
    work.weights = work.w + course->values->variables;
    work.results = work.weights + course->values->outputs;
    work.factors = work.results + results_of(course->slopes);
    work.scratch = work.factors + course->pattern->blocks;
    memset(work.weights, 0, (size_t)course->values->outputs * sizeof *scratch);
    return work;
}

int pmp_integrate(const pmp_course *course, double *states, double *steps, double *scratch)
{
    const size_t d = (size_t)course->states;
    const double span = course->times[course->count - 1];
    Work work = work_in(course, scratch);
    double t = steps[0] = 0, h = course->first_step;
    int taken = 0, filled = 1, stiff = 0, rejected = 0;
    memcpy(work.x, states, d * sizeof *states);
    find_rates(&work, t, work.x, work.rates);
    while (t < span && taken < course->most_steps) {
        stiff |= taken == course->explicit_steps && t < span / 2;
        h = fmin(h, course->longest_step);
        const double end = fmin(t + h, span);
        if ((h = end - t) < course->shortest_step)
            break;
        (stiff ? implicit_step : explicit_step)(&work, t, h);
        const double error = error_of(&work), factor = SAFETY / cbrt(error);
        if (!(error < 1)) {
            h *= fmax(factor, LEAST_FACTOR);
            rejected = 1;
            continue;
        }
        for (; filled < course->count && course->times[filled] <= end; filled++)
            interpolate(&work, stiff, h, (course->times[filled] - t) / h, states + filled * d);
        memcpy(work.x, work.next, d * sizeof *states);
        memcpy(work.rates, work.next_rates, d * sizeof *states);
        t = steps[++taken] = end;
        h *= fmin(factor, rejected ? 1 : MOST_FACTOR);
        rejected = 0;
    }
    for (; filled < course->count; filled++)
        memcpy(states + filled * d, states + (filled - 1) * d, d * sizeof *states);
    return taken;
}
