/* Order the states so that eliminating the stages fills in little, and list the blocks that do. */

#include <string.h>

#include "pmp.h"

/* Markowitz's rule, with pivots on the diagonal. It leaves `on` filled in. */
static void eliminate(unsigned char *on, int d, int *order)
{
    /* The states from place k on are left. `across` and `down` count their entries among those. */
    int *across = order + d, *down = across + d;
    for (int a = 0; a < d; a++) {
        order[a] = a;
        across[a] = down[a] = 0;
        for (int b = 0; b < d; b++) {
            across[a] += on[(size_t)a * d + b];
            down[a] += on[(size_t)b * d + a];
        }
    }
    for (int k = 0; k < d; k++) {
        int best = k;
        for (int i = k + 1; i < d; i++) {
            int a = order[i], b = order[best];
            if ((across[a] - 1.0) * (down[a] - 1) < (across[b] - 1.0) * (down[b] - 1))
                best = i;
        }
        int pivot = order[best];
        memmove(order + k + 1, order + k, (size_t)(best - k) * sizeof *order);
        order[k] = pivot;
        const unsigned char *top = on + (size_t)pivot * d;
        for (int i = k + 1; i < d; i++) {
            unsigned char *row = on + (size_t)order[i] * d;
            down[order[i]] -= top[order[i]];
            across[order[i]] -= row[pivot];
            for (int j = k + 1; row[pivot] && j < d; j++) {
                if (top[order[j]] && !row[order[j]]) {
                    row[order[j]] = 1;
                    across[order[i]]++;
                    down[order[j]]++;
                }
            }
        }
    }
}

size_t pmp_pattern_room(const pmp_function *f, int d, unsigned char *on, int *order)
{
    size_t blocks = 0;
    memset(on, 0, (size_t)d * d);
    for (int a = 0; a < d; a++) {
        on[(size_t)a * d + a] = 1;
        for (int e = f->start[a]; e < f->start[a + 1] && f->column[e] < d; e++)
            on[(size_t)a * d + f->column[e]] = 1;
    }
    eliminate(on, d, order);
    for (size_t i = 0; i < (size_t)d * d; i++) blocks += on[i];
    return (size_t)f->outputs + 4 * (size_t)d + (size_t)f->start[d] + blocks;
}

void pmp_find_pattern(const pmp_function *f, int d, const unsigned char *on, const int *found,
                      int *room, pmp_pattern *pattern)
{
    int *split = room, *order = split + f->outputs, *first = order + d, *diagonal = first + d;
    int *end = diagonal + d, *block = end + d, *column = block + f->start[d];
    int blocks = 0, coupled = 0;
    for (int i = 0; i < f->outputs; i++) {
        for (split[i] = f->start[i]; split[i] < f->start[i + 1] && f->column[split[i]] < d;)
            split[i]++;
        coupled |= i > d && f->start[i + 1] - split[i] > 1;
    }
    for (int e = 0; e < f->bends; e++)
        coupled |= f->bend_row[e] >= d && f->bend_row[e] != f->bend_column[e];
    for (int k = 0; k < d; k++) {
        int a = order[k] = found[k];
        first[a] = blocks;
        for (int j = 0; j < d; j++) {
            if (j == k)
                diagonal[a] = blocks;
            if (on[(size_t)a * d + found[j]])
                column[blocks++] = found[j];
        }
        end[a] = blocks;
        for (int e = f->start[a]; e < split[a]; e++)
            for (block[e] = first[a]; column[block[e]] != f->column[e];) block[e]++;
    }
    *pattern = (pmp_pattern){coupled, blocks, split, order, first, diagonal, end, column, block};
}
