import asyncio
import threading
from datetime import timedelta

from app.saga.delivery import outbox
from tests.support.background import do
from tests.support.waiting import until


class Route:
    """Keeps each message on its way until it is opened."""

    def __init__(self):
        self.begun, self.opened = [], threading.Event()

    async def __call__(self, message):
        self.begun.append(message.id)
        await asyncio.to_thread(self.opened.wait, 120)


def publish(lab, topic):
    async def in_a_transaction():
        async with lab.engine.transaction() as tx:
            return (await tx.publish(topic, {})).id

    return do(in_a_transaction())


def delivered(lab):
    return [row["topic"] for row in lab.sql("SELECT topic FROM outbox WHERE delivered_at IS NOT NULL")]


def test_a_slow_receiver_holds_up_no_other_topic(make_lab):
    lab, slow, quick = make_lab(), Route(), Route()
    lab.tenantry.routes.update(slow=slow, quick=quick)
    quick.opened.set()
    lab.start_worker()
    publish(lab, "slow")
    until(lambda: slow.begun)

    publish(lab, "quick")

    assert until(lambda: delivered(lab)) == ["quick"]
    slow.opened.set()
    until(lambda: "slow" in delivered(lab))


def test_a_second_worker_does_not_send_what_is_still_on_its_way(make_lab):
    lab, slow = make_lab(), Route()
    lab.tenantry.routes.update(slow=slow)
    lab.start_worker().start_worker()
    message = publish(lab, "slow")
    until(lambda: slow.begun)
    [claimed] = lab.sql("SELECT due_at FROM outbox")

    [later] = until(lambda: lab.sql("SELECT tries FROM outbox WHERE due_at > $1", claimed["due_at"] + outbox.CLAIM / 4))

    slow.opened.set()
    until(lambda: delivered(lab))
    assert (later["tries"], slow.begun) == (1, [message])


def test_a_failed_message_keeps_its_backoff_while_the_rest_of_its_batch_is_on_its_way(make_lab):
    async def route(message):
        if message.id == failing:
            raise OSError("It is down.")
        await slow(message)

    def due_at(message):
        return lab.sql("SELECT due_at FROM outbox WHERE id = $1", message)[0]["due_at"]

    lab, slow = make_lab(), Route()
    lab.tenantry.routes.update(both=route)
    failing, waiting = publish(lab, "both"), publish(lab, "both")
    lab.sql("UPDATE outbox SET tries = 20")
    lab.start_worker()
    until(lambda: lab.sql("SELECT FROM outbox WHERE error = 'It is down.'"))
    claimed_until = due_at(waiting)

    until(lambda: due_at(waiting) > claimed_until)

    backoff = due_at(failing) - claimed_until
    slow.opened.set()
    assert backoff > timedelta(minutes=9)
