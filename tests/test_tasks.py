import asyncio
from contextlib import suppress

from app.tasks import cancel_all
from tests.support.background import do


def test_a_task_that_swallows_cancellations_ends_even_if_whoever_cancels_it_is_cancelled():
    async def scenario():
        swallowed = asyncio.Event()

        async def stubborn():
            with suppress(asyncio.CancelledError):
                await asyncio.Future()
            swallowed.set()
            await asyncio.Future()

        consumer = asyncio.create_task(stubborn())
        stopping = asyncio.create_task(cancel_all([consumer]))
        await swallowed.wait()
        await cancel_all([stopping])
        return consumer.cancelled(), stopping.cancelled()

    assert do(scenario()) == (True, True)
