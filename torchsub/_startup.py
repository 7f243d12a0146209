"""Whether this process was started as the `torchsub` command.

Python imports the package before it runs the command, and importing torch takes seconds. So the
package then leaves out its imports, and the command imports what it needs after `--help` has had
its chance.
"""

import os
import sys


def is_command() -> bool:
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m" and len(sys.orig_argv) >= len(arguments):  # a module is being located
        return sys.orig_argv[-len(arguments)] in ("torchsub", "-mtorchsub")
    return os.path.basename(arguments[0]) in ("torchsub", "torchsub.exe")
