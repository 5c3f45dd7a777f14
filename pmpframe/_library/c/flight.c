/* Carry deviations from a planned path through the pieces of a control, as closer/flight.py
   explains.

   Each piece takes one step of a Radau rule with five stages. Its matrix is factored on the model's
   sparsity in 5 x 5 blocks, and solved for a few columns. Nothing finds the piece's whole map. */

#include <math.h>
#include <string.h>

#include "pmp.h"

#define FOR(i, count) for (int i = 0; i < (count); i++)

/* The columns are the piece's own deviation, the flight's, the window's, and a probe of
   the growth. */
enum { S = PMP_FLIGHT_STAGES, OWN = 0, FLIGHT, WINDOW, PROBE, COLUMNS };

/* Rows are padded, so that a compiler can use whole vectors on them. */
typedef struct {
    double at[S][S + 1];
} Block;

typedef struct {
    double at[S][COLUMNS];
} Side;

static Block product(const Block *a, const Block *b)
{
    Block found = {{{0}}};
    FOR(i, S)
        FOR(k, S)
            FOR(j, S + 1) found.at[i][j] += a->at[i][k] * b->at[k][j];
    return found;
}

static Side times(const Block *a, const Side *x)
{
    Side found = {{{0}}};
    FOR(i, S)
        FOR(k, S)
            FOR(j, COLUMNS) found.at[i][j] += a->at[i][k] * x->at[k][j];
    return found;
}

static void subtract_times(Side *to, const Block *a, const Side *x)
{
    Side part = times(a, x);
    FOR(i, S)
        FOR(j, COLUMNS) to->at[i][j] -= part.at[i][j];
}

/* Gauss and Jordan's method, with partial pivoting. */
static void invert(Block *block)
{
    double rows[S][2 * S];
    FOR(i, S)
        FOR(j, S) rows[i][j] = block->at[i][j], rows[i][S + j] = i == j;
    FOR(k, S) {
        double top[2 * S];
        int best = k;
        for (int i = k + 1; i < S; i++) best = fabs(rows[i][k]) > fabs(rows[best][k]) ? i : best;
        const double inverse = 1 / rows[best][k];
        FOR(j, 2 * S) top[j] = rows[best][j] * inverse, rows[best][j] = rows[k][j];
        FOR(i, S) {
            const double factor = rows[i][k];
            FOR(j, 2 * S) rows[i][j] = i == k ? top[j] : rows[i][j] - factor * top[j];
        }
    }
    FOR(i, S)
        FOR(j, S) block->at[i][j] = rows[i][S + j];
}

static void factor(const pmp_flight *flight, double step, const double *slopes, size_t stride,
                   Block *blocks)
{
    const pmp_pattern *lu = flight->pattern;
    FOR(k, flight->states) {
        const int a = lu->order[k];
        memset(blocks + lu->first[a], 0, (size_t)(lu->end[a] - lu->first[a]) * sizeof *blocks);
        for (int e = flight->function->start[a]; e < lu->split[a]; e++)
            FOR(j, S) {
                const double slope = slopes[j * stride + e];
                FOR(i, S)
                    blocks[lu->block[e]].at[i][j] =
                        isfinite(slope) ? -step * flight->butcher[i * S + j] * slope : 0;
            }
        FOR(i, S) blocks[lu->diagonal[a]].at[i][i] += 1;
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++) {
            const int b = lu->column[e];
            blocks[e] = product(blocks + e, blocks + lu->diagonal[b]);
            for (int above = lu->diagonal[b] + 1, own = e + 1; above < lu->end[b]; above++) {
                Block part = product(blocks + e, blocks + above);
                while (lu->column[own] != lu->column[above]) own++;
                FOR(i, S)
                    FOR(j, S + 1) blocks[own].at[i][j] -= part.at[i][j];
            }
        }
        invert(blocks + lu->diagonal[a]);
    }
}

static void solve(const pmp_flight *flight, const Block *blocks, Side *x)
{
    const pmp_pattern *lu = flight->pattern;
    FOR(k, flight->states) {
        const int a = lu->order[k];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            subtract_times(x + a, blocks + e, x + lu->column[e]);
    }
    for (int k = flight->states - 1; k >= 0; k--) {
        const int a = lu->order[k];
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            subtract_times(x + a, blocks + e, x + lu->column[e]);
        x[a] = times(blocks + lu->diagonal[a], x + a);
    }
}

static double or_zero(double number) { return isfinite(number) ? number : 0; }

static void start_afresh(const pmp_flight *flight)
{
    FOR(a, flight->states) {
        double *now = flight->now + 3 * a;
        now[0] = now[1] = 0;
        now[2] = a < flight->moving ? cos(a) * flight->scales[a] : 0;
    }
}

size_t pmp_flight_scratch(const pmp_flight *flight)
{
    return ((size_t)flight->pattern->blocks * sizeof(Block) +
            (size_t)flight->states * sizeof(Side)) /
           sizeof(double);
}

void pmp_fly(pmp_flight *flight, int count, const double *steps, const double *moved,
             pmp_table results, double *own, double *deviations, double *scratch)
{
    const int d = flight->states, moving = flight->moving;
    Block *blocks = (Block *)scratch;
    Side *x = (Side *)(blocks + flight->pattern->blocks);
    if (!flight->done)
        start_afresh(flight);
    FOR(n, count) {
        const double *rates = results.data + (size_t)n * S * results.stride;
        double growth = 0;
        factor(flight, steps[n], rates + flight->function->outputs, results.stride, blocks);
        FOR(a, d)
            FOR(i, S) {
                double reached = 0;
                FOR(j, S) reached += flight->butcher[i * S + j] * rates[j * results.stride + a];
                x[a].at[i][OWN] =
                    a < moving ? steps[n] * reached - moved[((size_t)n * S + i) * moving + a] : 0;
                FOR(column, 3) x[a].at[i][FLIGHT + column] = flight->now[3 * a + column];
            }
        solve(flight, blocks, x);
        FOR(a, moving) {
            FOR(i, S) {
                const size_t place = ((size_t)n * S + i) * moving + a;
                own[place] = x[a].at[i][OWN] / flight->scales[a];
                deviations[place] =
                    (or_zero(x[a].at[i][OWN]) + or_zero(x[a].at[i][FLIGHT])) / flight->scales[a];
            }
            const double *last = x[a].at[S - 1];
            FOR(column, 3)
                flight->now[3 * a + column] =
                    or_zero(last[FLIGHT + column]) + (column < 2 ? or_zero(last[OWN]) : 0);
            growth = fmax(growth, fabs(flight->now[3 * a + 2]) / flight->scales[a]);
        }
        const int unstable = growth > flight->max_growth, left = flight->pieces - ++flight->done;
        FOR(a, unstable || left % flight->window == 0 ? moving : 0) {
            flight->summed[a] += fabs(flight->now[3 * a + 1]) / flight->scales[a];
            flight->now[3 * a + 1] = 0;
        }
        if (unstable)
            start_afresh(flight);
    }
}
