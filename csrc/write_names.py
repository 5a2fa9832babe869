#!/usr/bin/env python3
"""Write names.h from the sources: `write_names.py OUTPUT SOURCE ...`.

The core is compiled once for each instruction set and linked into one library. So each function that files share is
renamed to ka_<set>_<name>, which also keeps it apart from the names in a program that embeds the library.
"""

import re
import sys
from pathlib import Path

# A definition that is not static, or the finder that KERNELS defines.
SHARED = re.compile(r"^(?!static|INLINE|typedef)(?:\w+[ *]+)+(\w+)\(|^KERNELS\(\w+, (\w+)\)", re.MULTILINE)
OPENING = """#define KA_PASTE_(isa, name) ka_##isa##_##name
#define KA_PASTE(isa, name) KA_PASTE_(isa, name)
#define KA_QUOTE_(text) #text
#define KA_QUOTE(text) KA_QUOTE_(text)
#define KA_CORE KA_PASTE(KA_ISA, core)
"""

output, *sources = map(Path, sys.argv[1:])
names = sorted({"".join(found) for path in sources for found in SHARED.findall(path.read_text("utf-8"))})
text = OPENING + "".join(f"#define {name} KA_PASTE(KA_ISA, {name})\n" for name in names)
if not output.exists() or output.read_text("utf-8") != text:  # or everything would be compiled again
    output.write_text(text, "utf-8")
