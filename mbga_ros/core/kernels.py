"""How numba kernels are compiled, cached and spread over the cores."""

import hashlib
import logging
import os
import re
import sys
import tempfile
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numba
from numba.core import event
from threadpoolctl import threadpool_limits

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# Everything that lets loops vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_NEWEST_KNOWN_NUMBA = (0, 68)
_PACKAGE = __name__.partition(".")[0]

_log = logging.getLogger(__name__)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and keep the result on disk."""
    return _compile(function, nogil=True)


def brief(function: Function) -> Function:
    """Like `kernel`, for microseconds of work. It keeps the GIL, which costs more to win back."""
    return _compile(function, nogil=False)


def inline(function: Function) -> Function:
    """Like `kernel`, for a small function in a hot loop. It cannot make arrays."""
    # Without the runtime, numba does not count array references, atomically, at every call.
    return _compile(function, nogil=True, forceinline=True, _nrt=False)


def _compile(function: Function, **options: Any) -> Function:
    folder = _cache_folder(function.__module__)
    before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
    try:
        dispatcher: Any = numba.njit(fastmath=_FAST_MATH, error_model="numpy", **options)(function)
        if folder:
            dispatcher.enable_caching()
            with suppress(AttributeError):  # numba's internals, which may have changed
                cached = dispatcher._cache
                cached.load_overload = partial(_load_quickly, cached.load_overload)
        return cast(Function, dispatcher)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]


class _Loader:
    """numba's context, for loading alone. Its own refresh imports all that it could compile, which
    takes a third of a second; a kernel that is loaded needs only the memory manager."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        from numba.core.runtime import rtsys

        rtsys.initialize(self._context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def _load_quickly(load: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call the cache's `load` with a `_Loader`, or plainly if numba's internals differ."""
    # A later numba may need more than the memory manager, and LLVM aborts on a missing symbol.
    if tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= _NEWEST_KNOWN_NUMBA:
        with suppress(Exception):
            signature, context = arguments
            return load(signature, _Loader(context), **options)
    return load(*arguments, **options)


@cache
def _source_digest(module_name: str) -> str:
    """Hash a module and those it imports from: numba alone misses a change in a callee's file."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(module.__file__ or "").read_bytes())
    homes = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    for home in sorted(homes - {module_name}):
        if home.startswith(f"{_PACKAGE}."):
            digest.update(_source_digest(home).encode())
    return digest.hexdigest()[:16]


@cache
def _cache_folder(module_name: str) -> str:
    """A writable folder for this version of a module's kernels, or "" if there is none."""
    root = cache_root()
    return str(root / f"{_source_digest(module_name)}-numba{numba.__version__}") if root else ""


@cache
def cache_root() -> Path | None:
    """Where compiled kernels are kept, if they can be."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [
        Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / _PACKAGE,
        Path(tempfile.gettempdir()) / f"{_PACKAGE}-{os.getuid()}",
    ]
    for root in roots:
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        # A cache is code, so never load one from a folder that another user made.
        if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
            return root
    return None


def run_unless_cached(job: Callable[[], None], name: str) -> None:
    """Run a job that compiles kernels, unless it has run with these sources and this cache."""
    root, digest = cache_root(), hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    mark = root / f"{digest.hexdigest()[:16]}-{name}" if root else None
    # Something has been compiled in spite of the mark if the processor is another one.
    if mark is None or not mark.exists() or _notice.told:
        job()
        if mark:
            with suppress(OSError):
                mark.touch()


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    told = False

    def on_start(self, compile_event: Any) -> None:
        if not self.told and compile_event.data["dispatcher"].__module__.startswith(_PACKAGE):
            self.told = True
            _log.warning("Compiling the numba kernels. This takes a few minutes, and only once.")

    def on_end(self, compile_event: Any) -> None:
        pass


_notice = _CompileNotice()
event.register("numba:compile", _notice)


class _Crew:
    """Threads that sleep when idle. Unlike numba's own, several callers may share them."""

    def __init__(self, threads: int) -> None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        self.size = threads or cores
        self.pool = ThreadPoolExecutor(max(self.size - 1, 1), thread_name_prefix="mbga")


_crew = _Crew(0)


def set_threads(threads: int) -> None:
    """Use this many threads (0: one a core), and keep BLAS from competing with them."""
    global _crew
    _crew = _Crew(threads)
    threadpool_limits(1, user_api="blas")


def in_parallel(job: Callable[[int], Result], jobs: int) -> list[Result]:
    """Return `[job(0), ..., job(jobs - 1)]`, computed on all threads; `job` should call a kernel.

    Choose `jobs` from the data, never from the cores, so that every machine sums in one order.
    """
    return _begun(job, jobs, jobs - 1)()


def begun(job: Callable[[int], Result], jobs: int) -> Callable[[], list[Result]]:
    """`in_parallel` on the other threads alone. What it returns does the rest, and has the list."""
    return _begun(job, jobs, jobs)


def _begun(job: Callable[[int], Result], jobs: int, most: int) -> Callable[[], list[Result]]:
    results: list[Any] = [None] * jobs
    tickets, is_over = count(), False

    def work() -> None:
        while not is_over and (index := next(tickets)) < jobs:  # a ticket taken is a job done
            results[index] = job(index)

    def finish() -> list[Result]:
        nonlocal is_over
        try:
            work()
        finally:
            is_over, running = True, [helper for helper in helpers if not helper.cancel()]
            wait(running)
        for helper in running:
            helper.result()
        return results

    # By a weak reference: a cancelled call stays in a busy pool's queue, and would hold the arrays.
    helpers = [_crew.pool.submit(weakref.proxy(work)) for _ in range(min(_crew.size - 1, most))]
    return finish


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """What each job returns; they are begun in this order, on all threads."""
    return in_parallel(lambda index: jobs[index](), len(jobs))


class Backlog(Generic[Result]):
    """Runs jobs in order beside the caller, who waits for each if only one core is to be used."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mbga-backlog")
        self._jobs: deque[Future[Result]] = deque()

    def add(self, job: Callable[..., Result], *arguments: Any) -> None:
        """Start `job` after those before it."""
        self._jobs.append(self._thread.submit(job, *arguments))
        if _crew.size == 1:
            self.wait()

    def take(self, leaving: int) -> list[Result]:
        """The results of all but the newest `leaving` jobs, however many more are done."""
        results = []
        while len(self._jobs) > leaving:
            wait([self._jobs[0]])  # an interrupt here must leave the job to be waited for again
            results.append(self._jobs.popleft().result())
        return results

    def wait(self) -> None:
        """Let every job end. Results and failures stay for `take`."""
        wait(self._jobs)

    def close(self) -> None:
        """Let every job end, and the thread."""
        self._thread.shutdown()


def _new_crew_after_fork() -> None:
    global _crew
    _crew = _Crew(_crew.size)


os.register_at_fork(after_in_child=_new_crew_after_fork)
