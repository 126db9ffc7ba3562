/* A complex matrix product for few rows, on torch's OpenMP threads. `native.py` checks the operands.
 *
 * Each entry is summed by one thread in a fixed order, so neither the threads, the batch nor the processor
 * change its rounding. */

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

/* A tile is one cache line wide. RUN terms are summed apart, which keeps the rounding small. */
enum { TILE_BYTES = 64, RUN = 128 };

typedef struct {
    const void *rows;  /* (2, count, inner): real parts, then imaginary ones */
    const void *tiles; /* (tiles, inner, 2, a tile's columns) */
    const void *plus;  /* like `out`, or NULL */
    void *out;         /* (2, count, columns) */
    Py_ssize_t count, inner, columns;
} Product;

typedef void Pair(const Product *p, Py_ssize_t first, Py_ssize_t column);

#define BEGIN_PAIR(name, real, instructions, bytes)                                                          \
    __attribute__((target(instructions))) static void name(const Product *p, Py_ssize_t first,               \
                                                           Py_ssize_t column) {                              \
        typedef real Real;                                                                                   \
        enum { VECTOR_BYTES = bytes };
#define END_PAIR }

BEGIN_PAIR(single_avx2, float, "avx2,fma", 32)
#include "_kernel_pair.h"
END_PAIR

BEGIN_PAIR(single_avx512, float, "avx512f,fma", 64)
#include "_kernel_pair.h"
END_PAIR

BEGIN_PAIR(double_avx2, double, "avx2,fma", 32)
#include "_kernel_pair.h"
END_PAIR

BEGIN_PAIR(double_avx512, double, "avx512f,fma", 64)
#include "_kernel_pair.h"
END_PAIR

static PyObject *multiply(PyObject *module, PyObject *arguments) {
    Py_ssize_t rows, tiles, plus, out, count, inner, columns;
    int is_double, threads, wide;
    if (!PyArg_ParseTuple(arguments, "nnnnnnnpip", &rows, &tiles, &plus, &out, &count, &inner, &columns,
                          &is_double, &threads, &wide))
        return NULL;
    const Product product = {(void *)rows, (void *)tiles, (void *)plus, (void *)out, count, inner, columns};
    const Py_ssize_t width = TILE_BYTES / (is_double ? sizeof(double) : sizeof(float));
    wide = wide && __builtin_cpu_supports("avx512f");
    Pair *pair = is_double ? (wide ? double_avx512 : double_avx2) : (wide ? single_avx512 : single_avx2);

    Py_BEGIN_ALLOW_THREADS
#pragma omp parallel for num_threads(threads) schedule(static)
    for (Py_ssize_t column = 0; column < columns; column += width)
        for (Py_ssize_t first = 0; first < count; first += 2) pair(&product, first, column);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, "A Product's fields; is it double; the threads; may it use AVX-512."},
    {NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this processor has no AVX2");
    return NULL;
}
