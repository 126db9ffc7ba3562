/* The body of a function of (const Product *p, Py_ssize_t first, Py_ssize_t column), for one precision and one
 * width of vector: `Real` and `VECTOR_BYTES` are declared before it.
 *
 * It writes rows `first` and `first + 1` of the result, in the tile that starts at `column`. An odd last row
 * is computed twice. */

enum { WIDTH = TILE_BYTES / sizeof(Real), LANES = VECTOR_BYTES / sizeof(Real) };
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real)), may_alias));

const Py_ssize_t inner = p->inner;
const Real *tile = (const Real *)p->tiles + 2 * column * inner, *plus = p->plus, *pair[2][2];
Py_ssize_t index[2][2]; /* by the row of the pair, and by part */
for (int row = 0; row < 2; row++)
    for (int part = 0; part < 2; part++) {
        index[row][part] = part * p->count + Py_MIN(first + row, p->count - 1);
        pair[row][part] = (const Real *)p->rows + index[row][part] * inner;
    }

_Alignas(TILE_BYTES) Real totals[2][2][WIDTH] = {0};
for (Py_ssize_t start = 0; start < inner; start += RUN)
    for (int lane = 0; lane < WIDTH; lane += LANES) {
        Vector sums[2][2][2] = {0}; /* by row, by its part and by the tile's; they stay in registers */
        for (Py_ssize_t k = start; k < Py_MIN(start + RUN, inner); k++)
            for (int i = 0; i < 8; i++) {
                const Vector entries = *(const Vector *)(tile + (2 * k + i % 2) * WIDTH + lane);
                sums[i / 4][i / 2 % 2][i % 2] += pair[i / 4][i / 2 % 2][k] * entries;
            }
        for (int row = 0; row < 2; row++) {
            *(Vector *)(totals[row][0] + lane) += sums[row][0][0] - sums[row][1][1];
            *(Vector *)(totals[row][1] + lane) += sums[row][0][1] + sums[row][1][0];
        }
    }

for (int row = 0; row < 2; row++)
    for (int part = 0; part < 2; part++) {
        const Py_ssize_t at = index[row][part] * p->columns + column;
        for (Py_ssize_t c = 0; c < Py_MIN(WIDTH, p->columns - column); c++)
            ((Real *)p->out)[at + c] = totals[row][part][c] + (plus ? plus[at + c] : 0);
    }
