"""Bring a ChirpStack tenant in line with an inventory. Doing it again creates nothing twice."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from chirpstack_api import api

from hopweave.errors import HopweaveError
from hopweave.wire.topics import format_eui
from hopweave_lab.provision.chirpstack_client import TOKEN_VARIABLE, Client, ExistsError
from hopweave_lab.provision.inventory import Inventory, Site
from hopweave_lab.terminal import ShowProgress
from hopweave_sim.lorawan import Device

# ChirpStack prepares an answer to every uplink. Left at 0, the data rate of RX2 is none that US915
# or AU915 has for downlinks, and it logs "Handle uplink error: Invalid data-rate".
_RX2 = {"EU868": (0, 869_525_000), "US915": (8, 923_300_000), "AU915": (8, 923_300_000)}
_TAG = "hopweave"
_LONGEST_NAME = 100
_STATS_INTERVAL_S = 30
_DOWNLINK_PRIORITY = 10


@dataclass
class Outcome:
    tenant_id: str
    application_id: str = ""
    changes: dict[str, Counter[str]] = field(default_factory=dict)
    """For each kind of thing, how many were created, updated, unchanged or left alone."""


def provision(
    client: Client,
    inventory: Inventory,
    *,
    tenant: str | None,
    application: str,
    check_counters: bool = False,
    show: ShowProgress = lambda doing, done: None,
) -> Outcome:
    if not 0 < len(application.strip()) <= len(application) <= _LONGEST_NAME:
        raise HopweaveError(f"--application takes a name of 1 to {_LONGEST_NAME} characters")
    registrar = _Registrar(client, _tenant_id(client, tenant))
    membership = {
        "device_profile_id": registrar.profile(inventory.region),
        "application_id": registrar.application(application),
        # Each run sends the same frame counters, which ChirpStack would take for a replay.
        "skip_fcnt_check": not check_counters,
    }
    for site in inventory.sites:
        registrar.gateway(site)
    devices = zip(inventory.devices, inventory.first_counters, strict=True)
    for done, (device, first_counter) in enumerate(devices):
        show("Devices", done / len(inventory.devices))
        registrar.device(device, membership)
        registrar.activate(device, first_counter)
    return registrar.outcome


def _tenant_id(client: Client, wanted: str | None) -> str:
    """A tenant's own key may not list tenants, so an ID is looked up by itself."""
    if re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", wanted or "", re.IGNORECASE):
        if held := client.find("Tenant", api.GetTenantRequest(id=wanted)):
            return str(held.tenant.id)
        raise HopweaveError(f"there is no tenant {wanted} that {TOKEN_VARIABLE} gives access to")
    tenants = list(client.listed("Tenant", api.ListTenantsRequest()))
    fitting = [tenant for tenant in tenants if not wanted or wanted == tenant.name]
    if len(fitting) != 1:
        known = ", ".join(f"{tenant.name!r} ({tenant.id})" for tenant in tenants[:20])
        raise HopweaveError(f"give --tenant the name or ID of one tenant: {known or 'none exists'}")
    return str(fitting[0].id)


class _Registrar:
    """It sets only the fields that a run needs, so a codec or a tag that was added stays."""

    def __init__(self, client: Client, tenant_id: str) -> None:
        self._client, self._tenant_id = client, tenant_id
        self.outcome = Outcome(tenant_id)

    def profile(self, region: str) -> str:
        rx2_dr, rx2_hz = _RX2[region]
        needed = {
            "region": region,
            "mac_version": "LORAWAN_1_0_4",
            "reg_params_revision": "RP002_1_0_3",
            "supports_otaa": False,
            "abp_rx1_delay": 1,
            "abp_rx2_dr": rx2_dr,
            "abp_rx2_freq": rx2_hz,
        }
        name = f"Hopweave {region}"
        listing = api.ListDeviceProfilesRequest(tenant_id=self._tenant_id, tenant_only=True)
        if found := self._named("DeviceProfile", listing, name):
            held = self._client.call("DeviceProfile", "Get", api.GetDeviceProfileRequest(id=found))
            self._update("DeviceProfile", held.device_profile, needed)
            return found
        profile = api.DeviceProfile(
            tenant_id=self._tenant_id,
            name=name,
            adr_algorithm_id="default",
            uplink_interval=3600,
            flush_queue_on_activate=True,
            **needed,
        )
        return str(self._create("DeviceProfile", profile).id)

    def application(self, name: str) -> str:
        listing = api.ListApplicationsRequest(tenant_id=self._tenant_id)
        if found := self._named("Application", listing, name):
            self._note("Application", "unchanged")
        else:
            found = self._create(
                "Application", api.Application(tenant_id=self._tenant_id, name=name)
            ).id
        self.outcome.application_id = found
        return found

    def gateway(self, site: Site) -> None:
        """A scenario can list real gateways, so one that it did not register is not touched."""
        needed = {
            "name": site.name.replace("\0", "")[:_LONGEST_NAME] or site.eui,
            "location": {"latitude": site.latitude, "longitude": site.longitude},
        }
        held = self._client.find("Gateway", api.GetGatewayRequest(gateway_id=site.eui))
        if not held:
            gateway = api.Gateway(
                gateway_id=site.eui,
                tenant_id=self._tenant_id,
                tags={_TAG: "simulated"},
                stats_interval=_STATS_INTERVAL_S,
                downlink_priority=_DOWNLINK_PRIORITY,
                **needed,
            )
            try:
                self._create("Gateway", gateway)
            except ExistsError:
                self._note("Gateway", "left alone")
        elif _TAG in held.gateway.tags and held.gateway.tenant_id == self._tenant_id:
            self._update("Gateway", held.gateway, needed)
        else:
            self._note("Gateway", "left alone")

    def device(self, device: Device, membership: dict[str, Any]) -> None:
        """Its EUI follows from the seed, so one that exists is this device, whoever made it."""
        eui = format_eui(device.dev_eui)
        if held := self._client.find("Device", api.GetDeviceRequest(dev_eui=eui)):
            if self._tenant_of(held.device.application_id) == self._tenant_id:
                self._update("Device", held.device, membership)
                return
        else:
            with suppress(ExistsError):
                name = f"device-{device.dev_addr:08x}"
                self._create("Device", api.Device(dev_eui=eui, name=name, **membership))
                return
        raise HopweaveError(
            f"the device {eui} belongs to another tenant: "
            "delete it there, or give the scenario another seed"
        )

    def activate(self, device: Device, first_counter: int) -> None:
        """LoRaWAN 1.0 has one network key where ChirpStack's API has three."""
        network_key = device.nwk_s_key.hex()
        activation = api.DeviceActivation(
            dev_eui=format_eui(device.dev_eui),
            dev_addr=f"{device.dev_addr:08x}",
            app_s_key=device.app_s_key.hex(),
            nwk_s_enc_key=network_key,
            s_nwk_s_int_key=network_key,
            f_nwk_s_int_key=network_key,
            f_cnt_up=first_counter,
        )
        self._client.call(
            "Device", "Activate", api.ActivateDeviceRequest(device_activation=activation)
        )

    def _tenant_of(self, application_id: str) -> str:
        if application_id == self.outcome.application_id:
            return self._tenant_id
        held = self._client.call("Application", "Get", api.GetApplicationRequest(id=application_id))
        return str(held.application.tenant_id)

    def _named(self, kind: str, listing: Any, name: str) -> str:
        """Its ID, or nothing."""
        return next((one.id for one in self._client.listed(kind, listing) if one.name == name), "")

    def _create(self, kind: str, thing: Any) -> Any:
        created = self._client.call(kind, "Create", _request("Create", kind, thing))
        self._note(kind, "created")
        return created

    def _update(self, kind: str, held: Any, needed: dict[str, Any]) -> None:
        wanted = type(held)()
        wanted.CopyFrom(held)
        for name in needed:
            wanted.ClearField(name)
        wanted.MergeFrom(type(held)(**needed))
        if wanted != held:
            self._client.call(kind, "Update", _request("Update", kind, wanted))
        self._note(kind, "unchanged" if wanted == held else "updated")

    def _note(self, kind: str, change: str) -> None:
        self.outcome.changes.setdefault(kind, Counter())[change] += 1


def _request(verb: str, kind: str, thing: Any) -> Any:
    """Each of these requests has one field, which is the thing."""
    request = getattr(api, f"{verb}{kind}Request")
    return request(**{request.DESCRIPTOR.fields[0].name: thing})
