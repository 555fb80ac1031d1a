"""A run in a map that it keeps current, at one moment."""

from dataclasses import dataclass, replace

from mbga_ros.mapping.modes.localized_snapshot import LocalizedSnapshot
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.snapshot import Writer, thinned
from mbga_ros.maps.lifelong.site import Site
from mbga_ros.maps.lifelong.visit import Chosen
from mbga_ros.records import Cloud, Grid


@dataclass(frozen=True, eq=False)
class LifelongSnapshot(LocalizedSnapshot):
    """Only a result has the last visit, which is not over yet."""

    _site: Site
    _last_visit: list[Chosen]
    _writer: Writer | None

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The site's, thinned to `max_points` if it has more."""
        return thinned(self._site.cloud(), max_points)

    def grid(self) -> Grid | None:
        """The site's, of the storey that the robot is on. It grows in large steps."""
        return self._site.grid(self._storey)

    def result(self) -> MapResult:
        """Everything together."""
        site = self._site.visited(self._last_visit)
        saved = site.saved()
        return replace(
            super().result(),
            cloud=saved.cloud,
            grid=saved.grid,
            changes=site.changes(),
            saved_map=saved,
            writer=self._writer,
        )
