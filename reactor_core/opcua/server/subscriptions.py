"""Subscriptions, and the session that owns them.

asyncua would let any session change, end or take another's. It also ignores a change of settings
and a limit on a message's size, and answers Good to a Republish of a message that it has not got.
"""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.internal_subscription import InternalSubscription
from typing_extensions import override

from reactor_core.opcua.catalog import Variable
from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.monitoring import MonitoredItems
from reactor_core.opcua.server.nodes import status_code

PUBLISHING_INTERVAL_MS = (10.0, 30_000.0)
MAX_KEEP_ALIVE_COUNT, MAX_LIFETIME_COUNT = 5000, 100_000
MAX_UNACKNOWLEDGED_MESSAGES = 100
_SHORTEST_LIFE_MS = 30_000
"""So that a subscription outlasts a short outage, whatever its client asked for."""
_NO_SUBSCRIPTION = ua.UInt32(0)
_IDS = itertools.count(1)


@corrects(
    "_task",
    "_no_acks_limit",
    "_subscription_loop",
    "_not_acknowledged_results",
    "_publishing_enabled",
)
class Subscription(InternalSubscription):
    def __init__(
        self, items: MonitoredItems, session: InternalSession, send: Any, next_request: Any
    ) -> None:
        data = ua.CreateSubscriptionResult(ua.IntegerId(next(_IDS)))
        everyones = session.subscription_service.subscriptions
        super().__init__(data, session.aspace, send, session.session_id, next_request)
        self.delete_callback = lambda: everyones.pop(data.SubscriptionId, None)
        self._no_acks_limit = MAX_UNACKNOWLEDGED_MESSAGES
        self.items = self.monitored_item_srv = items  # type: ignore[assignment]
        self._most_notifications: int | None = None
        self._has_more = False

    def revise(
        self, asked: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters
    ) -> None:
        """And publish by these settings from now on."""
        data, (shortest, longest) = self.data, PUBLISHING_INTERVAL_MS
        interval = min(max(shortest, asked.RequestedPublishingInterval), longest)  # NaN: shortest
        keep_alive = min(max(asked.RequestedMaxKeepAliveCount, 1), MAX_KEEP_ALIVE_COUNT)
        shortest_life = max(3 * keep_alive, math.ceil(_SHORTEST_LIFE_MS / interval))
        lifetime = min(max(asked.RequestedLifetimeCount, shortest_life), MAX_LIFETIME_COUNT)
        data.RevisedPublishingInterval = self.items.publishing_ms = ua.Duration(interval)
        data.RevisedMaxKeepAliveCount = ua.Counter(keep_alive)
        data.RevisedLifetimeCount = ua.Counter(lifetime)
        self._most_notifications = asked.MaxNotificationsPerPublish or None
        if self._task:
            self._task.cancel()
        self._task = asyncio.create_task(self._subscription_loop())

    def acknowledge(self, number: int) -> ua.StatusCode:
        is_known = self._not_acknowledged_results.pop(number, None) is not None
        return ua.StatusCode() if is_known else status_code(ua.StatusCodes.BadSequenceNumberUnknown)

    @override
    def republish(self, nb: int) -> ua.NotificationMessage:
        if nb not in self._not_acknowledged_results:
            raise ServiceError(ua.StatusCodes.BadMessageNotAvailable)
        message: ua.NotificationMessage = self._not_acknowledged_results[nb].NotificationMessage
        return message

    @override
    def has_published_results(self) -> bool:
        has_news = self._publishing_enabled and self.items.has_notifications
        return has_news or super().has_published_results()

    @override
    async def publish_results(self, requestdata: Any = None) -> bool:
        is_sent = await super().publish_results(requestdata)
        while self._has_more and await super().publish_results():
            pass
        return is_sent

    @override
    def _pop_publish_result(self) -> ua.PublishResult:
        self._has_more = False
        result = super()._pop_publish_result()
        result.MoreNotifications = self._has_more
        return result

    @override
    def _pop_triggered_datachanges(self, result: ua.PublishResult) -> None:
        """And the events, since one limit holds for both."""
        taken = list(itertools.islice(self.items.notifications(), self._most_notifications))
        data: list[Any] = result.NotificationMessage.NotificationData
        if values := [each for each in taken if isinstance(each, ua.MonitoredItemNotification)]:
            data.append(ua.DataChangeNotification(values))
        if events := [each for each in taken if isinstance(each, ua.EventFieldList)]:
            data.append(ua.EventNotificationList(events))
        self._has_more = self.items.has_notifications


@corrects()
class SubscribingSession(InternalSession):
    """To a session, another's subscription does not exist."""

    def __init__(self, server: InternalServer, peer: Any, tags: Mapping[str, Variable]) -> None:
        super().__init__(server, server.aspace, server.subscription_service, peer, User(), True)
        self._tags = tags

    def own(self) -> dict[int, Subscription]:
        return {
            number: each
            for number, each in self.subscription_service.subscriptions.items()
            if isinstance(each, Subscription) and each.session_id == self.session_id
        }

    @override
    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        everyones = self.subscription_service.subscriptions
        if len(everyones) >= self.iserver.max_subscriptions:
            raise ServiceError(ua.StatusCodes.BadTooManySubscriptions)
        items = MonitoredItems(self.aspace, self._tags)
        subscription = Subscription(items, self, callback, request_callback)
        everyones[subscription.data.SubscriptionId] = subscription
        await subscription.set_publishing_mode(params.PublishingEnabled)
        subscription.revise(params)
        return subscription.data

    @override
    def modify_subscription(
        self, params: ua.ModifySubscriptionParameters
    ) -> ua.ModifySubscriptionResult:
        self._require_own(params.SubscriptionId)
        (subscription := self.own()[params.SubscriptionId]).revise(params)
        data = subscription.data
        return ua.ModifySubscriptionResult(
            data.RevisedPublishingInterval, data.RevisedLifetimeCount, data.RevisedMaxKeepAliveCount
        )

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
        own, codes = self.own(), ua.StatusCodes
        return [
            ua.TransferResult(
                status_code(
                    codes.BadNothingToDo if number in own else codes.BadSubscriptionIdInvalid
                )
            )
            for number in params.SubscriptionIds
        ]

    @override
    def publish(
        self, acks: Iterable[ua.SubscriptionAcknowledgement] | None = None
    ) -> tuple[int, list[ua.StatusCode]]:
        if not (own := self.own()):
            raise ServiceError(ua.StatusCodes.BadNoSubscription)
        return len(own), [
            own[ack.SubscriptionId].acknowledge(ack.SequenceNumber)
            if ack.SubscriptionId in own
            else status_code(ua.StatusCodes.BadSubscriptionIdInvalid)
            for ack in acks or ()
        ]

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
