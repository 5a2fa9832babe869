cc = meson.get_compiler('c')
headers = include_directories('.', 'include')
sources = files(
  'arena.c', 'core.c',
  'adaptive/adaptive.c', 'adaptive/fixed.c',
  'beyond/blend.c', 'beyond/chain.c',
  'careful/belief.c', 'careful/careful.c', 'careful/evidence.c', 'careful/flat.c', 'careful/link.c', 'careful/unobserved.c',
  'continuous/flow.c',
  'fast/fast.c', 'fast/fixed_backward.c', 'fast/fixed_forward.c', 'fast/fixed_score.c',
  'input/projection.c', 'input/window.c',
  'lanes/lanes.c',
  'linalg/factor.c', 'linalg/matrix.c', 'linalg/sparse.c',
  'methods/recursion.c',
  'minque/fixed.c', 'minque/minque.c', 'minque/opening.c', 'minque/sandwich.c',
  'stream/checkpoint.c', 'stream/machine.c', 'stream/record.c', 'stream/stream.c',
  'switching/backward.c', 'switching/forward.c', 'switching/regime.c', 'switching/summary.c',
  'verbs/engine.c', 'verbs/filter.c', 'verbs/information.c', 'verbs/lag.c', 'verbs/lift.c', 'verbs/many.c',
  'verbs/posterior.c', 'verbs/queue.c', 'verbs/report.c', 'verbs/sample.c', 'verbs/score.c', 'verbs/segment.c',
  'verbs/simulate.c', 'verbs/smooth.c', 'verbs/tape.c',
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
common = cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno', '-fno-tree-vectorize', '-fno-tree-loop-distribute-patterns',
  '-mmemset-strategy=vector_loop:256:noalign,libcall:-1:noalign', '-Wno-missing-field-initializers',
  '-Wno-bitwise-instead-of-logical')
if host_machine.system() == 'windows' and cc.get_id() == 'gcc'  # it takes the stack for more aligned than it is
  common += '-Wa,-muse-unaligned-vector-move'
endif
libraries = []
built = []
foreach name, isa : instruction_sets
  if name == 'plain' or name in get_option('cores')
    all_shapes = isa[1] and get_option('all_shapes')
    libraries += static_library(
      'core_' + name, sources,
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
