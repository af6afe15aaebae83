"""Training inside another engine, which places and restarts the workers. Internal.

On the driver, where `task(ticket, rank)` makes a `DataRecord` and calls `worker.work`:

    with EmbeddedServer(workers, host=host) as server:
        ended, cancel = engine_starts(portable(partial(task, server.ticket)))
        server.attend(ended, cancel)
        result = server.train(config)

If the rows depend on what all tasks have read, each first calls `conferring.confer`, and the driver
`server.reports` and `server.reply`.

Import from the modules. This file stays empty, because `portable` must load before any kernel.
"""
