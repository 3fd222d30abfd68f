"""A session's subscriptions. asyncua would let any session change, end or take any other's."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from typing_extensions import override

from reactor_core.opcua.catalog import Variable
from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.monitoring import MonitoredItems

PUBLISHING_INTERVAL_MS = (10.0, 30_000.0)
_NO_SUBSCRIPTION = ua.UInt32(0)


@corrects()
class SubscribingSession(InternalSession):
    """To a session, another's subscription does not exist."""

    def __init__(self, server: InternalServer, peer: Any, tags: Mapping[str, Variable]) -> None:
        super().__init__(server, server.aspace, server.subscription_service, peer, User(), True)
        self._tags = tags

    def own_items(self) -> dict[int, MonitoredItems]:
        return {
            number: cast(MonitoredItems, subscription.monitored_item_srv)
            for number, subscription in self.subscription_service.subscriptions.items()
            if subscription.session_id == self.session_id
        }

    @override
    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        shortest, longest = PUBLISHING_INTERVAL_MS
        interval = min(max(shortest, params.RequestedPublishingInterval), longest)  # NaN: shortest
        params.RequestedPublishingInterval = ua.Duration(interval)
        result = await super().create_subscription(params, callback, request_callback)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = MonitoredItems(subscription, self._tags)
        return result

    @override
    def modify_subscription(
        self, params: ua.ModifySubscriptionParameters
    ) -> ua.ModifySubscriptionResult:
        self._require_own(params.SubscriptionId)
        return super().modify_subscription(params)

    @override
    async def delete_subscriptions(self, ids: list[int]) -> list[ua.StatusCode]:
        return await super().delete_subscriptions([self._if_own(number) for number in ids])

    @override
    async def set_publishing_mode(
        self, params: ua.SetPublishingModeParameters
    ) -> list[ua.StatusCode]:
        params.SubscriptionIds = [self._if_own(number) for number in params.SubscriptionIds]
        return await super().set_publishing_mode(params)

    @override
    @override
    async def transfer_subscriptions(  # type: ignore[override]
        self, params: ua.TransferSubscriptionsParameters, callback: Callable[..., Any]
    ) -> list[ua.TransferResult]:
        params.SubscriptionIds = [self._if_own(number) for number in params.SubscriptionIds]
        return await super().transfer_subscriptions(params, callback)

    @override
    def publish(
        self, acks: Iterable[ua.SubscriptionAcknowledgement] | None = None
    ) -> tuple[int, list[ua.StatusCode]]:
        own = [
            ua.SubscriptionAcknowledgement(self._if_own(ack.SubscriptionId), ack.SequenceNumber)
            for ack in acks or ()
        ]
        return super().publish(own)

    @override
    def republish(self, params: ua.RepublishParameters) -> ua.NotificationMessage:
        self._require_own(params.SubscriptionId)
        return super().republish(params)

    @override
    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        self._require_own(params.SubscriptionId)
        return await super().create_monitored_items(params)

    @override
    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        self._require_own(params.SubscriptionId)
        return await super().modify_monitored_items(params)

    @override
    async def set_monitoring_mode(
        self, params: ua.SetMonitoringModeParameters
    ) -> list[ua.StatusCode]:
        self._require_own(params.SubscriptionId)
        return await super().set_monitoring_mode(params)

    @override
    async def delete_monitored_items(
        self, params: ua.DeleteMonitoredItemsParameters
    ) -> list[ua.StatusCode]:
        self._require_own(params.SubscriptionId)
        return await super().delete_monitored_items(params)

    def _if_own(self, number: int) -> ua.UInt32:
        subscription = self.subscription_service.subscriptions.get(number)
        is_own = subscription is not None and subscription.session_id == self.session_id
        return ua.UInt32(number) if is_own else _NO_SUBSCRIPTION

    def _require_own(self, number: int) -> None:
        if self._if_own(number) == _NO_SUBSCRIPTION:
            raise ServiceError(ua.StatusCodes.BadSubscriptionIdInvalid)
