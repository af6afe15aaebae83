"""Starts commands by forking, which spares each its imports and the loading of its kernels.

Usage: forker.py DATA SETTINGS. For each line of JSON, [command, arguments, log], it prints a
process id, and then that process's exit code. gRPC is imported here, and never started.
"""

import json
import os
import sys
import threading

import ps_worker.cli
import ps_worker.daemon

import ps.cli.main
import ps.cluster.launcher.local_cluster
import ps.selection.in_process

MAINS = {"cocoa": ps.cli.main.main, "cocoa-worker": ps_worker.cli.main}


def main(data, settings):
    ps.train(data, **json.loads(settings) | {"max_rounds": 3})
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    for command, arguments, log in map(json.loads, sys.stdin):
        if (child := os.fork()) == 0:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            os.dup2(os.open(log, os.O_WRONLY), 2)
            sys.argv = [command, *arguments]
            MAINS[command]()
        print(child, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
