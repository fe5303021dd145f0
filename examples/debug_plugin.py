#!/usr/bin/env python3
"""Replays a recorded input to a Python plug-in under pdb.

    python3 examples/debug_plugin.py run/flows/video/plugin_input.jsonl my.py [ARGUMENT...]

`python3 -m pdb my.py < FILE` would take the record for its own commands. Here
the plug-in reads the record, and pdb keeps the terminal.
"""

import pdb
import sys
import traceback
from pathlib import Path


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    record, script = Path(sys.argv[1]), Path(sys.argv[2]).resolve()
    code = compile(script.read_bytes(), script, "exec")
    # pdb writes to standard error, so that standard output holds only the answers.
    debugger = pdb.Pdb(stdin=sys.stdin, stdout=sys.stderr)
    sys.argv, sys.path[0] = sys.argv[2:], str(script.parent)
    with record.open(encoding="utf-8") as sys.stdin:
        try:
            debugger.run(code, {"__name__": "__main__", "__file__": str(script)})
        except Exception as error:
            traceback.print_exc()
            debugger.reset()
            debugger.interaction(None, error.__traceback__)
            sys.exit(1)


if __name__ == "__main__":
    main()
