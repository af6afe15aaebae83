"""What a server on a thread of this process could leave behind."""

import threading

import psutil


def fit_threads():
    return [thread for thread in threading.enumerate() if thread.name == "cocoa-background"]


def listening():
    return {it.laddr for it in psutil.Process().net_connections() if it.status == "LISTEN"}
