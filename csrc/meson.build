cc = meson.get_compiler('c')
headers = include_directories('.', 'include')
# The slowest to compile come first.
sources = files(
  'filter/fast/fast.c', 'filter/fast/fixed_backward.c', 'filter/fast/fixed_forward.c', 'filter/fast/fixed_score.c',
  'filter/fast/classical.c', 'filter/fast/fixed_classical.c', 'filter/fast/lagged.c', 'filter/fast/fixed_lagged.c',
  'filter/lanes/distances.c', 'filter/lanes/model.c', 'filter/lanes/passes.c', 'filter/lanes/score.c',
  'filter/lanes/flat.c', 'filter/lanes/step.c', 'filter/lanes/tile.c',
  'learning/adaptive/adaptive.c', 'learning/adaptive/fixed.c',
  'learning/arma/columns.c', 'learning/arma/likelihood.c', 'learning/arma/notches.c',
  'learning/arma/search.c', 'learning/arma/seasons.c', 'learning/arma/stationary.c', 'learning/ascent.c',
  'learning/minque/fixed.c', 'learning/minque/minque.c', 'learning/minque/opening.c', 'learning/minque/sandwich.c',
  'bank/alone.c', 'bank/bank.c', 'bank/checkpoint.c', 'bank/events.c', 'bank/lanes.c', 'bank/store.c',
  'engine/engine.c', 'engine/focus.c', 'engine/posterior.c', 'engine/queue.c', 'engine/report.c', 'engine/tape.c',
  'filter/careful/belief.c', 'filter/careful/careful.c', 'filter/careful/evidence.c', 'filter/careful/flat.c',
  'filter/careful/link.c', 'filter/careful/unobserved.c',
  'filter/increments/columns.c', 'filter/increments/excess.c',
  'filter/increments/gains.c', 'filter/increments/invariant.c', 'filter/increments/opening.c',
  'input/flow.c', 'input/linearise.c', 'input/projection.c', 'input/pseudo.c', 'input/window.c',
  'kinds/grid/chain.c',
  'kinds/mixture/blend.c',
  'kinds/nonlinear/passes.c',
  'kinds/switching/backward.c', 'kinds/switching/flat.c', 'kinds/switching/forward.c',
  'kinds/switching/regime.c', 'kinds/switching/summary.c',
  'linalg/arena.c', 'linalg/covariance.c', 'linalg/factor.c', 'linalg/inverse.c', 'linalg/matrix.c', 'linalg/sparse.c', 'linalg/striped.c',
  'linalg/transfer.c',
  'recursion/recursion.c',
  'stream/checkpoint.c', 'stream/distances.c', 'stream/lean.c', 'stream/machine.c',
  'stream/generalized.c', 'stream/nonlinear.c', 'stream/reading.c', 'stream/record.c',
  'stream/solo.c', 'stream/stream.c', 'stream/turn.c',
  'verbs/ahead.c', 'verbs/filter.c', 'verbs/information.c', 'verbs/lag.c', 'verbs/lift.c', 'verbs/many.c', 'verbs/sample.c',
  'verbs/score.c', 'verbs/score_lanes.c', 'verbs/segment.c', 'verbs/simulate.c', 'verbs/smooth.c',
  'verbs/stretches/abreast.c', 'verbs/stretches/alone.c', 'verbs/stretches/run.c',
  'verbs/increments/gradient.c', 'verbs/increments/moments.c', 'verbs/increments/prediction.c',
  'verbs/increments/running.c', 'verbs/increments/run.c',
  'core.c',
)
names = custom_target(
  input: sources, output: 'names.h', command: [find_program('write_names.py'), '@OUTPUT@', '@INPUT@'],
)

# name: [lanes, whether it is some processor's best and so gets every shape, flags]
instruction_sets = {'plain': [1, false, []]}
if cc.get_id() != 'msvc'  # it has no vector types
  if host_machine.cpu_family() == 'x86_64'
    instruction_sets += {
      'baseline': [2, false, []],
      'avx2': [4, true, ['-mavx2', '-mfma']],
      'avx512': [8, true, ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma']],
    }
  elif host_machine.cpu_family() == 'aarch64'
    instruction_sets += {'neon': [2, true, []]}
  endif
endif

# Vectors are explicit, and so are fused products. The compiler's own vector loops only slow the short scalar ones.
common = cc.get_supported_arguments('-Wno-missing-field-initializers', '-Wno-bitwise-instead-of-logical')
foreach flag : ['-ffp-contract=off', '-fno-math-errno', '-fno-tree-vectorize', '-fno-tree-loop-distribute-patterns',
  '-mmemset-strategy=vector_loop:256:noalign,libcall:-1:noalign']
  common += cc.get_supported_arguments(cc.get_id() == 'clang-cl' ? '/clang:' + flag : flag)  # it ignores the plain ones
endforeach
if host_machine.system() == 'windows' and cc.get_id() == 'gcc'  # it takes the stack for more aligned than it is
  common += '-Wa,-muse-unaligned-vector-move'
endif

wanted = get_option('cores') + ['plain']
if 'native' in wanted  # only the best that this machine has
  wanted = ['plain']
  foreach name, macro : {'baseline': '__SSE2__', 'neon': '__aarch64__', 'avx2': '__AVX2__', 'avx512': '__AVX512VL__'}
    if name in instruction_sets and cc.get_define(macro, args: cc.get_supported_arguments('-march=native')) != ''
      wanted = [name]
    endif
  endforeach
endif
libraries = []
built = []
foreach name, isa : instruction_sets
  if name in wanted
    all_shapes = isa[1] and get_option('all_shapes')
    libraries += static_library(
      'core_' + name, sources, names,
      c_args: common + isa[2] + ['-DKA_ISA=' + name, '-DKA_LANES=@0@'.format(isa[0]), '-DKA_ALL_SHAPES=@0@'.format(all_shapes.to_int())],
      include_directories: headers,
      gnu_symbol_visibility: 'hidden',
      pic: true,
    )
    built += '-DKA_HAS_' + name.to_upper()
  endif
endforeach

dispatch = static_library(
  'kalmanac', 'dispatch.c',
  c_args: built, include_directories: headers, link_whole: libraries, gnu_symbol_visibility: 'hidden', pic: true,
  install: true, install_dir: package / 'lib',
)
install_data('include/kalmanac.h', install_dir: package / 'include')
core = declare_dependency(
  link_with: dispatch,
  include_directories: headers,
  dependencies: cc.find_library('m', required: false),
)
