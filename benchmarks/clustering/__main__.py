"""The clustering against its peers, on two threads. Name parts to run only those.

python -m benchmarks.clustering [containment] [other-caps] [modularity] [speed] [memory] [scale] [stability]
"""

import argparse
import os
from importlib import import_module

PARTS = {
    "containment": [("quality", "containment", "1%")],
    "other-caps": [("quality", "containment", "0.1%"), ("quality", "containment", "5%")],
    "modularity": [("quality", "modularity")],
    "speed": [("speed", "speed", 5)],
    "memory": [("scale", "scale", [1_000_000], True)],
    "scale": [("scale", "scale", [1_000_000, 10_000_000], False)],
    "stability": [("stability", "stability")],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    os.environ["NUMBA_NUM_THREADS"] = "2"
    import_module("benchmarks.clustering.timing").load_kernels()
    for part in parts:
        for module, function, *arguments in PARTS[part]:
            getattr(import_module(f"benchmarks.clustering.{module}"), function)(*arguments)


if __name__ == "__main__":
    main()
