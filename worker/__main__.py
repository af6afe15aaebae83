"""Where `cocoa-worker` starts. Any import above the blocking would leave it deaf for longer."""

import signal


def main() -> None:
    # A container's first process loses a signal that it neither handles nor blocks.
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
    from . import cli

    cli.main()


if __name__ == "__main__":
    main()
