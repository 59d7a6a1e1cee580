"""Which findings of `check` share a line."""

import asyncio

from heatclamp.cli.simulate import simulated_rig

from sites import heatclamp, make_site


async def check_lines(site, code=0):
    result = await asyncio.to_thread(heatclamp, "check", "-c", site.path, code=code)
    return result.stdout.splitlines()


async def test_each_meter_that_is_set_up_for_another_bore_gets_its_own_remedy(tmp_path):
    site = make_site(tmp_path, points=2, interval_s=5)
    async with simulated_rig(site, "steady") as rig:
        rig.devices["clamp1"].faults.raw = {"inner_diameter": 48}
        rig.devices["clamp2"].faults.raw = {"inner_diameter": 52}
        lines = await check_lines(site)
    remedies = [line.rpartition("set ")[2] for line in lines if "set up for a bore" in line]
    assert remedies == ["flow_meter.inner_diameter_mm = 48.00", "flow_meter.inner_diameter_mm = 52.00"]


async def test_findings_with_one_cause_and_one_remedy_share_a_line(tmp_path):
    site = make_site(tmp_path, points=11, interval_s=5, bus="timeout_s = 0.1")
    async with simulated_rig(site, "steady") as rig:
        rig.devices["clamp10"].faults.silent = rig.devices["clamp11"].faults.silent = True
        lines = await check_lines(site, code=1)
    (silent,) = (line for line in lines if "device clamp10: no reply" in line)
    assert silent.endswith(". Likewise clamp11")
    (premises,) = (line for line in lines if "takes for granted" in line)
    assert premises.endswith(". Likewise p2, p3, p4, p5, p6, p7, p8, p9 and 2 more")
