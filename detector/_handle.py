"""The main process's end of one worker."""

import multiprocessing
import queue
import select
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ipdmark._daemon.outlet import log
from ipdmark._text.errors import Error

from ._live.share import Share
from ._messages import Concern, Event, Hauls, Listing, News, Order, Pick, Unpick
from ._metrics import Figures
from ._setup import Setup
from ._worker import work

_TURN = 0.5  # seconds to wait while another thread sends, which takes far less unless the worker hangs


class Handle:
    """`order` and `offer` may be called from any thread."""

    def __init__(self, setup: Setup, share: Share, others: Sequence["Handle"]) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        self.figures = Figures()
        self.flows = queue.SimpleQueue[Listing]()
        self._sending = threading.Lock()
        inherited = [self.pipe, *(other.pipe for other in others)]
        self._process = context.Process(target=work, args=(theirs, setup, inherited, share))
        self._process.start()
        theirs.close()

    def order(self, order: Order) -> None:
        with self._sending, suppress(ConnectionError):
            self.pipe.send(order)

    def offer(self, order: Pick | Unpick) -> bool:
        """Does not wait for a worker that has left many orders unread. Says whether this one was sent."""
        if not self._sending.acquire(timeout=_TURN):
            return False
        try:
            if has_room := bool(select.select([], [self.pipe], [], 0)[1]):
                self.pipe.send(order)
        except ConnectionError:
            return False
        finally:
            self._sending.release()
        return has_room

    def receive(self) -> Iterator[Event | Hauls]:
        """Takes in what has been sent, and yields what is for others. EOFError says that the worker is gone."""
        while self.pipe.poll():
            news: News = self.pipe.recv()
            match news:
                case Error():
                    raise news
                case Figures():
                    self.figures = news
                case Concern(text):
                    log.warning("%s", text)
                case Listing():
                    self.flows.put(news)
                case _:
                    yield news

    def close(self) -> None:
        self._process.kill()
        self._process.join()
