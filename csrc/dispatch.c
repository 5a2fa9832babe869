/* Which of the compiled instruction sets this processor offers. */
#include <stddef.h>

#include "private.h"

extern const ka_whole_core ka_avx512_core, ka_avx2_core, ka_baseline_core, ka_neon_core, ka_plain_core;

#if defined(KA_HAS_AVX2) || defined(KA_HAS_AVX512)
#include <cpuid.h>

/* Both the processor and the operating system, which must save the wide registers, have to agree. */
static bool offers(unsigned extended_features, unsigned registers)
{
    unsigned a, b, c, d, basic = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return false;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & extended_features) != extended_features) return false;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & registers) == registers;
}
#endif

const ka_core *ka_available_core(int index)
{
    const ka_whole_core *cores[4];
    int count = 0;
#ifdef KA_HAS_AVX512
    if (offers(bit_AVX2 | bit_AVX512F | bit_AVX512DQ | bit_AVX512VL, 0xe6)) cores[count++] = &ka_avx512_core;
#endif
#ifdef KA_HAS_AVX2
    if (offers(bit_AVX2, 0x06)) cores[count++] = &ka_avx2_core;
#endif
#ifdef KA_HAS_BASELINE
    cores[count++] = &ka_baseline_core;
#endif
#ifdef KA_HAS_NEON
    cores[count++] = &ka_neon_core;
#endif
#ifdef KA_HAS_PLAIN
    cores[count++] = &ka_plain_core;
#endif
    return index >= 0 && index < count ? &cores[index]->core : NULL;
}
