"""What a worker's process runs."""

import signal

if __name__ == "__main__":
    # A terminal and a service manager signal every process, and it is the supervisor's to act.
    # This comes before the imports, which take a while.
    for ignored in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ignored, signal.SIG_IGN)

    from opencache.node.child import main

    main()
