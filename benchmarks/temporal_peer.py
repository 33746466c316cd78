"""The same work in Temporal. For each number on standard input it runs that many workflows and prints the seconds.

The arguments are the path of the program `temporal`, a file for its SQLite database, and `local` or `normal` for the
kind of activity.
"""

import asyncio
import os
import sys
import time
from datetime import timedelta
from uuid import uuid4

from temporalio import activity, workflow
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

STEPS = 28
QUEUE = "peer"


@activity.defn
async def empty() -> None:
    return None


@workflow.defn
class Steps:
    @workflow.run
    async def run(self, is_local: bool) -> None:
        execute = workflow.execute_local_activity if is_local else workflow.execute_activity
        for _ in range(STEPS):
            await execute(empty, start_to_close_timeout=timedelta(minutes=1))


async def main(program: str, database: str, kind: str) -> None:
    results = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # The server prints its addresses.
    async with (
        await WorkflowEnvironment.start_local(
            dev_server_existing_path=program, dev_server_database_filename=database, dev_server_log_level="never"
        ) as server,
        Worker(
            server.client,
            task_queue=QUEUE,
            workflows=[Steps],
            activities=[empty],
            workflow_runner=UnsandboxedWorkflowRunner(),
        ),
    ):
        while line := await asyncio.to_thread(sys.stdin.readline):
            began = time.perf_counter()
            await asyncio.gather(
                *(
                    server.client.execute_workflow(Steps.run, kind == "local", id=str(uuid4()), task_queue=QUEUE)
                    for _ in range(int(line))
                )
            )
            print(time.perf_counter() - began, file=results, flush=True)


asyncio.run(main(*sys.argv[1:]))
