/* The filter in a C program, with no Python: a position and a velocity, from noisy positions.
 *
 *     cc embed.c -I "$(python -c 'import kalmanac; print(kalmanac.get_include())')" \
 *         "$(python -c 'import kalmanac; print(kalmanac.get_library())')" -lm
 */
#include <math.h>
#include <stdio.h>

#include <kalmanac.h>

int main(void)
{
    static const double A[] = {1, 1, 0, 1}, C[] = {1, 0}, Q[] = {0.5, 0, 0, 0.25}, R[] = {2};
    static const double zeros[4], flat[] = {1, 1}, positions[] = {1, 3, NAN, 5, 6, 9};
    const ka_model model = {
        .states = 2, .outputs = 1,
        .transition = {.data = A}, .observation = {.data = C}, .process_cov = {.data = Q}, .obs_cov = {.data = R},
        .prior_mean = {.data = zeros}, .prior_cov = {.data = zeros}, .prior_flat = {.data = flat},
        .independent = true,
    };

    const ka_core *core = ka_available_core(0);
    ka_stream *stream = core->stream_open(&model, &(ka_stream_options){.series = 1});
    if (!stream) return 1;
    ka_status status = {.code = KA_OK};
    for (int t = 0; t < 6 && status.code == KA_OK; t++) {
        status = core->stream_update(stream, &positions[t], NULL);
        ka_summary now = core->stream_summary(stream, 0);
        printf("%.12g %.12g %.12g\n", now.mean[0], now.mean[1], now.loglike);
    }
    core->stream_close(stream);
    return status.code != KA_OK;
}
