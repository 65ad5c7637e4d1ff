"""What `fgp run` calls: mesh the channel, run ccx on a filled deck, and print what it found.

That is the springback angle and the punch force over the stroke, as one line of JSON. It runs as a
script in the run's folder, and needs only the standard library.
"""

import argparse
import bisect
import itertools
import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

# In mm. x runs from the middle of the channel along the blank, and the die's face is y = 0.
THICKNESS, LENGTH, STROKE = 1.0, 42.0, 25.0
PUNCH_HALF_WIDTH, RADIUS, GAP = 7.0, 5.0, 1.5
DIE_CENTRE = PUNCH_HALF_WIDTH + GAP + RADIUS
# The flange's angle is that of the blank's last stretch.
GAUGE = 4.0
FACETS = 14
# The deck's largest increment while drawing, as a share of a step.
INCREMENT = 0.1
# The deck draws in so many steps, after one that closes, and the punch rests for a share of each.
STEPS, REST = 10, 0.02
# From newtons on half of a slice 1 mm wide to kN on the whole strip, which is 35 mm wide.
TO_KILONEWTONS = 2 * 35 / 1000
POINTS = 51

Point = tuple[float, float]
Nodes = dict[tuple[int, int], list[int]]


class Mesh:
    """Blocks of bricks, one brick wide, as lines of a deck."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._nodes, self._elements = itertools.count(1), itertools.count(1)

    def block(self, name: str, along: int, across: int, at: Callable[[int, float], Point]) -> Nodes:
        """Add a block, and return the front and back node at each point of its grid."""
        # The tools overhang the strip, so that none of its nodes lies on their edge.
        kind, sides = ("C3D8I", (0, 1)) if name == "STRIP" else ("C3D8", (-1, 2))
        nodes: Nodes = {}
        self.lines.append("*NODE, NSET=ALL")
        for i, j in itertools.product(range(along + 1), range(across + 1)):
            x, y = at(i, j / across)
            nodes[i, j] = [next(self._nodes) for _ in sides]
            for node, z in zip(nodes[i, j], sides, strict=True):
                self.lines.append(f"{node}, {x:.8f}, {y:.8f}, {z}")
        self.lines.append(f"*ELEMENT, TYPE={kind}, ELSET={name}")
        elements = {}
        for i, j in itertools.product(range(along), range(across)):
            elements[i, j] = next(self._elements)
            corners = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
            brick = [nodes[corner][side] for side in (0, 1) for corner in corners]
            self.lines.append(", ".join(map(str, [elements[i, j], *brick])))
        for surface, j, face in ("BOTTOM", 0, "S3"), ("TOP", across - 1, "S5"):
            self.lines.append(f"*SURFACE, NAME={name}{surface}")
            self.lines += [f"{elements[i, j]}, {face}" for i in range(along)]
        self.node_set(name, itertools.chain(*nodes.values()))
        return nodes

    def node_set(self, name: str, nodes: Iterable[int]) -> None:
        self.lines += [f"*NSET, NSET={name}", *map(str, nodes)]


def channel_mesh(refinement: float) -> str:
    """The strip, in bricks of 1 mm by half its thickness over `refinement`, and the tools."""
    mesh, facets = Mesh(), round(FACETS * refinement)
    along, across = round(LENGTH * refinement), round(2 * refinement)

    def die(i: int, up: float) -> Point:
        radius, angle = RADIUS - 1 + up, min(max(i - 1, 0) / facets, 1) * math.pi / 2
        x, y = DIE_CENTRE - radius * math.cos(angle), radius * math.sin(angle) - RADIUS
        return LENGTH + 2 if i == facets + 2 else x, y - 6 * (i == 0)

    def punch(i: int, up: float) -> Point:
        radius, angle = RADIUS - up, min(max(i - 1, 0) / facets, 1) * math.pi / 2
        x = PUNCH_HALF_WIDTH - RADIUS + radius * math.sin(angle)
        y = THICKNESS + RADIUS - radius * math.cos(angle)
        return -1 if i == 0 else x, y + STROKE * (i == facets + 2)

    def holder(i: int, up: float) -> Point:
        # It starts just inside the strip, so that contact holds it, and has a chamfer.
        x = (DIE_CENTRE - 3, DIE_CENTRE + 1, LENGTH + 2)[i]
        return x, THICKNESS - 1e-4 + up + 0.8 * (i == 0)

    strip = mesh.block("STRIP", along, across, lambda i, up: (i / refinement, up * THICKNESS))
    mesh.node_set("MIDDLE", (node for j in range(across + 1) for node in strip[0, j]))
    mesh.node_set("ANCHOR", strip[0, across])
    gauge = along - round(GAUGE * refinement), along
    mesh.node_set("FLANGE", (strip[i, across // 2][0] for i in gauge))
    mesh.block("DIE", facets + 2, 1, die)
    mesh.block("PUNCH", facets + 2, 1, punch)
    *followers, ram = itertools.chain(*mesh.block("HOLDER", 2, 1, holder).values())
    mesh.node_set("RAM", [ram])
    mesh.lines += ["*EQUATION", *(f"2\n{node}, 2, 1., {ram}, 2, -1." for node in followers)]
    return "\n".join(mesh.lines) + "\n"


def flange_angles(printed: str) -> dict[float, float]:
    """The flange's angle in degrees at each time in ccx's .dat file."""
    angles = {}
    for block in printed.split("displacements")[1:]:
        title, inner, outer, *_ = (line.split() for line in block.splitlines() if line.strip())
        dx, dy = (float(outer[axis]) - float(inner[axis]) for axis in (1, 2))
        angles[float(title[-1])] = math.degrees(math.atan2(dy, GAUGE + dx))
    return angles


def punch_force(printed: str) -> dict[str, list[float]]:
    """The force in kN at even steps of the travel, linear between ccx's own increments."""
    forces = {}
    for time, force in re.findall(r"total force.*PUNCH and time +(\S+)\s+\S+ +(\S+)", printed):
        step, share = divmod(float(time) - 1, 1)
        if 1 <= float(time) <= 1 + STEPS:
            travel = (step + max(share - REST, 0) / (1 - REST)) * STROKE / STEPS
            # While the punch rests, the force that it arrived with counts.
            forces.setdefault(round(travel, 4), -float(force) * TO_KILONEWTONS)
    known, t, values = sorted(forces), [STROKE * i / (POINTS - 1) for i in range(POINTS)], []
    for at in t:
        after = max(bisect.bisect_left(known, at), 1)
        a, b = known[after - 1], known[after]
        values.append(round(forces[a] + (forces[b] - forces[a]) * (at - a) / (b - a), 4))
    return {"t": t, "values": values}


def solve(deck: Path, increment: float) -> dict[str, Any] | None:
    """The flange's turn on release and the punch force, or None if ccx does not get that far."""
    text, job = deck.read_text(), deck.with_name(f"{deck.stem}_{round(1 / increment)}.inp")
    job.write_text(text.replace(f"1e-5, {INCREMENT}\n", f"1e-5, {increment:g}\n"))
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if subprocess.run(["ccx", job.stem], cwd=job.parent, env=one_thread).returncode:
        return None
    # An exit code of 0 does not say that ccx converged, but the time that it reached does.
    printed, end = job.with_suffix(".dat").read_text(), text.count("*END STEP")
    if end not in (angles := flange_angles(printed)):
        return None
    return {"angle": round(angles[end - 1] - angles[end], 4), "punch": punch_force(printed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path)
    parser.add_argument("--refinement", type=float, default=1)
    arguments = parser.parse_args()
    arguments.deck.with_name("mesh.inp").write_text(channel_mesh(arguments.refinement))
    # Now and then an increment diverges so fast that ccx stops before it can cut it back.
    for share in 1, 0.7, 0.5:
        if found := solve(arguments.deck, share * INCREMENT / max(arguments.refinement, 1)):
            print(json.dumps(found))
            return
    sys.exit("ccx did not converge, even with smaller increments")


if __name__ == "__main__":
    main()
