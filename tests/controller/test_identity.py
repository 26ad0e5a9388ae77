import pytest

from rtubus import Identity
from rtubus.profiles import BUILT_IN
from tests.support.controllers import connected
from tests.support.virtual import virtual


@virtual
async def test_the_identification_zone_is_read():
    async with connected("km5") as (device, controller, _):
        words = {21: 29, 0x808: 1, 0x809: 0x12, 0x826: 0xD, 0x827: 0xC, 0x828: 0xB, 0x829: 0xA}
        for address, word in {**words, **dict(enumerate(b"KR5PHCRRD-S-", 0x80A))}.items():
            controller.poke(address, word)
        assert await device.identify() == Identity(
            profile="km5",
            model="KR5",
            certainty="certain",
            model_code="KR5PHCRRD-S-",
            firmware="0001.0012",
            serial="000A000B000C000D",
        )


@pytest.mark.parametrize("declared", BUILT_IN)
@pytest.mark.parametrize("real", BUILT_IN)
@virtual
async def test_no_family_passes_for_another(real, declared):
    async with connected(real, declared) as (device, _, _):
        identity = await device.identify()
    assert identity.profile == (None if (real == "x34") != (declared == "x34") else real)
