import os
import sys

if __name__ == "__main__":
    # `python -m` searches the current folder first, where a user's code.py would replace Python's.
    if sys.path[0] == os.getcwd():
        sys.path.append(sys.path.pop(0))

    from torchfw.cli import main

    sys.exit(main())
