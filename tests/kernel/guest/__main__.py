"""Takes orders from the host through /tmp. Imports are slow here, so each order gets a fork."""

import asyncio
import itertools
import json
import os
import time
import traceback
from pathlib import Path

from guest import actions


def obey(order):
    try:
        return {"result": asyncio.run(getattr(actions, order.pop("action"))(**order))}
    except BaseException:
        return {"failure": traceback.format_exc()}


for number in itertools.count(1):
    order = Path(f"/tmp/order{number}")
    while not order.exists():
        time.sleep(0.1)
    if os.fork() == 0:
        answer = Path("/tmp/answer")
        answer.write_text(json.dumps(obey(json.loads(order.read_text()))))
        answer.rename(f"/tmp/answer{number}")
        os._exit(0)
    os.wait()
