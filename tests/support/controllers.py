"""One simulated controller on a line, and ways to change it behind the master's back."""

from contextlib import asynccontextmanager
from random import Random

import rtubus
from rtubus.sim import Controller, Line


class Watched(Controller):
    """A controller that calls `on_request(frame)` before it answers each request."""

    def on_request(self, frame):
        pass

    def at_request(self, number, action):
        """Call `action` just before the answer to the `number`th request from now."""
        frames = []

        def count(frame):
            frames.append(frame)
            if len(frames) == number:
                action()

        self.on_request = count

    def _answer(self, request, now):
        self.on_request(request)
        return super()._answer(request, now)


@asynccontextmanager
async def connected(profile, declared=None, **options):
    """Give the device, the controller behind it, and their line."""
    controller = Watched(1, profile, process=False)
    line = Line([controller])
    async with rtubus.open_bus(line, **options) as bus:
        yield bus.device(1, declared or profile), controller, line


def settings(controller):
    """Every stored register, straight from the controller's memory."""
    points = controller.profile.points.values()
    return {p.name: controller.peek(p.addresses[0]) for p in points if p.stored}


def written(line, profile):
    """The name of each point that the master wrote, in order."""
    requests = (request for request in line.requests if request.function > 4)
    return [profile.at("holding", request.address).name for request in requests]


def scramble(controller, seed):
    """Give every parameter but the link's a random legal value."""
    random, profile = Random(seed), controller.profile
    points = [p for p in profile.points.values() if p.stored and not p.dangerous]

    def raw(point):
        return point.to_raw([controller.peek(point.addresses[0])])

    def context(point):
        return {name: raw(profile.point(name)) for name in point.requires}

    todo = points * 3
    while todo:
        for point in todo:
            low, high = point.limits(context(point))
            codes = list(point.coding_in(context(point)).enum)
            picks = [random.randint(min(low, high), high) for _ in range(5)]
            pick = random.choice([*codes, *picks, *point.specials])
            if point.is_legal(pick, context(point)):
                controller.poke(point.addresses[0], pick)
        todo = [point for point in points if not point.is_legal(raw(point), context(point))]


def set_all(controller, **values):
    for name, value in values.items():
        controller.set(name, value)
