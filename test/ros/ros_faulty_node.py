"""The real node, with faults that a test switches on by creating files in the folder MBGA_FAULTS.

slow: each scan takes 0.1 s longer. broken: the mapper raises. held: writing a save and building
a map message wait, after creating the file `holding`.
"""

import os
import sys
import time
from pathlib import Path

from mbga_ros.mapping.mapper import Mapper
from mbga_ros.ros import main
from mbga_ros.ros.outputs import map_output, saver

FAULTS = Path(os.environ["MBGA_FAULTS"])


def before(hook, function):
    def hooked(*arguments):
        hook()
        return function(*arguments)

    return hooked


def hinder():
    if (FAULTS / "slow").exists():
        time.sleep(0.1)
    if (FAULTS / "broken").exists():
        raise RuntimeError("the mapper was broken on purpose")


def hold():
    while (FAULTS / "held").exists():
        (FAULTS / "holding").touch()
        time.sleep(0.01)


Mapper.add = before(hinder, Mapper.add)
saver.save_run = before(hold, saver.save_run)
map_output.to_cloud = before(hold, map_output.to_cloud)
sys.exit(main.main())
