/* A complex matrix product for few rows, on torch's OpenMP threads. `native.py` checks the operands.
 *
 * Each entry is summed by one thread in a fixed order, so neither the threads, the batch nor the processor
 * change its rounding. */

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

enum { WIDTH = 16, RUN = 128 }; /* a tile's columns; the terms summed apart, which keeps rounding small */

typedef struct {
    const float *rows;  /* (2, count, inner): real parts, then imaginary ones */
    const float *tiles; /* (tiles, inner, 2, WIDTH) */
    const float *plus;  /* like `out`, or NULL */
    float *out;         /* (2, count, columns) */
    Py_ssize_t count, inner, columns;
} Product;

/* By the row of a pair, and by part. */
typedef const float *Pair[2][2];
typedef float Totals[2][2][WIDTH];

/* Add the terms from `start` to `stop` of a pair of rows times a tile. The eight sums stay in registers. */
#define DEFINE_ADD_RUN(name, instructions, LANES)                                                            \
    __attribute__((target(instructions))) static void name(                                                  \
        Totals totals, Pair pair, const float *tile, Py_ssize_t start, Py_ssize_t stop) {                    \
        typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));                 \
        for (int lane = 0; lane < WIDTH; lane += LANES) {                                                    \
            Vector sums[2][2][2] = {0};                                                                      \
            for (Py_ssize_t k = start; k < stop; k++)                                                        \
                for (int i = 0; i < 8; i++) {                                                                \
                    const Vector entries = *(const Vector *)(tile + (2 * k + i % 2) * WIDTH + lane);         \
                    sums[i / 4][i / 2 % 2][i % 2] += pair[i / 4][i / 2 % 2][k] * entries;                    \
                }                                                                                            \
            for (int row = 0; row < 2; row++) {                                                              \
                *(Vector *)(totals[row][0] + lane) += sums[row][0][0] - sums[row][1][1];                     \
                *(Vector *)(totals[row][1] + lane) += sums[row][0][1] + sums[row][1][0];                     \
            }                                                                                                \
        }                                                                                                    \
    }

DEFINE_ADD_RUN(add_run_avx2, "avx2,fma", 8)
DEFINE_ADD_RUN(add_run_avx512, "avx512f,fma", 16)

/* Rows `first` and `first + 1` of the result, from `column` on. An odd last row is computed twice. */
static void multiply_pair(const Product *p, Py_ssize_t first, Py_ssize_t column, int wide) {
    Py_ssize_t index[2][2];
    Pair pair;
    for (int row = 0; row < 2; row++)
        for (int part = 0; part < 2; part++) {
            index[row][part] = part * p->count + Py_MIN(first + row, p->count - 1);
            pair[row][part] = p->rows + index[row][part] * p->inner;
        }

    _Alignas(64) Totals totals = {0};
    const float *tile = p->tiles + 2 * column * p->inner;
    for (Py_ssize_t start = 0; start < p->inner; start += RUN)
        (wide ? add_run_avx512 : add_run_avx2)(totals, pair, tile, start, Py_MIN(start + RUN, p->inner));

    for (int row = 0; row < 2; row++)
        for (int part = 0; part < 2; part++) {
            const Py_ssize_t at = index[row][part] * p->columns + column;
            for (Py_ssize_t c = 0; c < Py_MIN(WIDTH, p->columns - column); c++)
                p->out[at + c] = totals[row][part][c] + (p->plus ? p->plus[at + c] : 0);
        }
}

static PyObject *multiply(PyObject *module, PyObject *arguments) {
    Py_ssize_t rows, tiles, plus, out, count, inner, columns;
    int threads, wide;
    if (!PyArg_ParseTuple(
            arguments, "nnnnnnnip", &rows, &tiles, &plus, &out, &count, &inner, &columns, &threads, &wide))
        return NULL;
    const Product p = {(float *)rows, (float *)tiles, (float *)plus, (float *)out, count, inner, columns};
    wide = wide && __builtin_cpu_supports("avx512f");

    Py_BEGIN_ALLOW_THREADS
#pragma omp parallel for num_threads(threads) schedule(static)
    for (Py_ssize_t column = 0; column < columns; column += WIDTH)
        for (Py_ssize_t first = 0; first < count; first += 2) multiply_pair(&p, first, column, wide);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, "The fields of a Product; the threads; whether AVX-512 may be used."},
    {NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this processor has no AVX2");
    return NULL;
}
