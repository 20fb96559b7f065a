"""What the room's surfaces look like: from posters and books full of corners to bare plaster."""

import string
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from codevio_jax.sim.room import Face

_NOISE_TEXELS = 1024
_MOST_MARKS = 600  # per call, which bounds the cost of a hall
_LETTERS = np.array(list(string.ascii_uppercase + string.digits + " " * 7))


@dataclass(frozen=True, eq=False)
class _Canvas:
    """A uint8 image to draw on in metres, x to the right and y down."""

    pixels: np.ndarray
    texel_m: float
    noise: np.ndarray
    rng: np.random.Generator

    @property
    def width(self) -> float:
        return self.pixels.shape[1] * self.texel_m

    @property
    def height(self) -> float:
        return self.pixels.shape[0] * self.texel_m

    def part(self, x: float, y: float, width: float, height: float) -> "_Canvas":
        """A window on the same pixels, cut to the canvas but never empty."""
        rows, columns = self.pixels.shape
        left = min(max(int(x / self.texel_m), 0), columns - 1)
        top = min(max(int(y / self.texel_m), 0), rows - 1)
        right = max(int((x + width) / self.texel_m), left + 1)
        bottom = max(int((y + height) / self.texel_m), top + 1)
        return replace(self, pixels=self.pixels[top:bottom, left:right])

    def inset(self, margin: float) -> "_Canvas":
        return self.part(margin, margin, self.width - 2 * margin, self.height - 2 * margin)

    def somewhere(self, width: float, height: float) -> "_Canvas":
        x, y = self.rng.random(2) * (max(self.width - width, 0), max(self.height - height, 0))
        return self.part(x, y, width, height)

    def fill(self, tone: float, spread: float = 0.0) -> "_Canvas":
        self.pixels[:] = min(max(tone + spread * (2 * self.rng.random() - 1), 0), 255)
        return self

    def mottle(self, strength: float, stretch: int = 1) -> "_Canvas":
        """Add fractal noise of about `strength` grey levels, drawn out along x by `stretch` as wood grain is."""
        rows, columns = self.pixels.shape
        y, x = self.rng.integers(_NOISE_TEXELS // 2, size=2)
        patch = self.noise[y : y + rows, x : x + columns // stretch + 1]
        found_rows, found_columns = patch.shape
        patch = cv2.copyMakeBorder(
            patch,
            top=0,
            bottom=rows - found_rows,
            left=0,
            right=columns // stretch + 1 - found_columns,
            borderType=cv2.BORDER_REFLECT,
        )
        patch = cv2.resize(patch, (columns, rows))
        self.pixels[:] = cv2.addWeighted(self.pixels, 1, patch, strength / 32, -4 * strength)
        return self

    def scatter(self, per_m2: float, smallest: float, largest: float, tone: float, spread: float) -> "_Canvas":
        """Overlapping discs and polygons, the small ones commoner and on top, as in photographs."""
        count = min(self.rng.poisson(per_m2 * self.width * self.height), _MOST_MARKS)
        radii = np.sort(1 / self.rng.uniform(1 / largest, 1 / smallest, count))[::-1] / self.texel_m
        centres = self.rng.random((count, 2)) * self.pixels.shape[::-1]
        angles = (
            (self.rng.random((count, 1)) + (np.arange(4) + self.rng.uniform(-0.3, 0.3, (count, 4))) / 4) * 2 * np.pi
        )
        outlines = (centres[:, None] + radii[:, None, None] * np.dstack([np.cos(angles), np.sin(angles)])).astype("i4")
        tones = self.rng.uniform(tone - spread, tone + spread, count).tolist()
        for index, (centre, radius, outline, grey) in enumerate(zip(centres, radii, outlines, tones, strict=True)):
            if index % 4 == 0:
                cv2.circle(self.pixels, centre.astype(int).tolist(), int(0.7 * radius), grey, -1, cv2.LINE_AA)
            else:
                cv2.fillConvexPoly(self.pixels, outline[: 3 + index % 2], grey, cv2.LINE_AA)
        return self

    def write(self, letter_m: float, tone: float) -> "_Canvas":
        """Lines of random letters."""
        scale = letter_m / self.texel_m / 22
        text = self.pixels.copy()
        for y in np.arange(1.2 * letter_m, self.height, 1.7 * letter_m):
            line = "".join(self.rng.choice(_LETTERS, int(self.width / letter_m * self.rng.uniform(0.7, 1.1)) + 1))
            cv2.putText(text, line, (0, int(y / self.texel_m)), cv2.FONT_HERSHEY_SIMPLEX, scale, tone, 2, cv2.LINE_AA)
        self.pixels[:] = text
        return self

    def cells(self, width: float, height: float, stagger: float = 0.0) -> Iterator["_Canvas"]:
        """A grid of about this pitch, each row shifted by `stagger` cells against the one above."""
        rows, columns = max(round(self.height / height), 1), max(round(self.width / width), 1)
        width, height = self.width / columns, self.height / rows
        for row in range(rows):
            shift = row * stagger % 1
            for column in range(columns + (shift > 0)):
                yield self.part((column - shift) * width, row * height, width, height)


def paint(faces: Sequence[Face], texel_m: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each face's albedo, as a uint8 image."""
    noise = _fractal_noise(rng)
    tones = {owner: rng.random() for owner in sorted({face.owner for face in faces})}
    for face in faces:
        shape = [max(round(float(np.linalg.norm(side)) / texel_m), 2) for side in (face.down, face.right)]
        canvas = _Canvas(pixels=np.empty(shape, np.uint8), texel_m=texel_m, noise=noise, rng=rng)
        darkest, lightest, painter = _MATERIALS[face.material]
        tone = darkest + tones[face.owner] * (lightest - darkest)
        painter(canvas.fill(tone), tone)
        yield canvas.pixels


def _fractal_noise(rng: np.random.Generator) -> np.ndarray:
    """uint8 with a mean of 128 and a standard deviation of 32, and equal power in each octave."""
    noise: np.ndarray = rng.standard_normal((8, 8), np.float32)
    while len(noise) < _NOISE_TEXELS // 2:
        noise = cv2.pyrUp(noise)
        noise = noise + rng.standard_normal(noise.shape, np.float32)
    noise = cv2.pyrUp(noise)
    return (128 + 32 * (noise - noise.mean()) / noise.std()).clip(0, 255).astype(np.uint8)


def _wall(canvas: _Canvas, tone: float) -> None:
    """Bays side by side, each with something on it or left bare, above a skirting board."""
    rng = canvas.rng
    x = 0.2
    floor = canvas.height
    canvas.mottle(2.0).scatter(1.5, 0.008, 0.03, tone - 35, 25)
    bays = [_BAYS[index] for index in rng.permutation(len(_BAYS))]
    while x < canvas.width - 0.9:
        width = rng.uniform(1.1, 1.8)
        for top in np.arange(floor - 3.0, -1.0, -3.0):
            bays[0](canvas.part(x, top, min(width, canvas.width - 0.1 - x), 3.0))
            bays = bays[1:] + bays[:1]
        x += width + rng.uniform(0.0, 0.3)
    canvas.part(0, floor - 0.1, canvas.width, 0.11).fill(90, 30).mottle(8, stretch=8)


def _bare(bay: _Canvas) -> None:
    bay.part(bay.width / 2, bay.height - 0.45, 0.14, 0.08).fill(110).inset(0.015).fill(240)


def _picture(bay: _Canvas) -> None:
    width, height = bay.rng.uniform((0.8, 0.7), (1.4, 1.3))
    frame = bay.part(0, bay.height - 2.5, bay.width, 1.5).somewhere(width, height)
    _art(frame.fill(45, 25).inset(0.03).fill(235).inset(0.04).fill(130, 60), 130)


def _gallery(bay: _Canvas) -> None:
    for cell in bay.part(0, bay.height - 2.6, bay.width, 1.8).cells(0.65, 0.6):
        width, height = bay.rng.uniform(0.3, 0.52, 2)
        _art(cell.somewhere(width, height).fill(50, 30).inset(0.02).fill(140, 80), 130)


def _notice_board(bay: _Canvas) -> None:
    board = bay.part(0.05, bay.height - 2.2, bay.width - 0.1, 1.1).fill(60).inset(0.03).fill(125, 20).mottle(12)
    for _ in range(12):
        _sheet(board)


def _door(bay: _Canvas) -> None:
    door = bay.part(0.05, bay.height - 2.1, 1.0, 2.2).fill(70, 25).part(0.06, 0.06, 0.88, 2.1)
    _doors(door.fill(160, 50), float(door.pixels[0, 0]))
    door.part(0.25, 0.3, 0.4, 0.16).fill(235).inset(0.02).write(0.08, 30)


def _window(bay: _Canvas) -> None:
    view = bay.part(0, bay.height - 2.5, bay.width, 1.45).fill(90).inset(0.05).fill(255)
    view.part(0, 0.5 * view.height, view.width, view.height).scatter(300, 0.02, 0.2, 190, 60)
    for pane in view.cells(0.55, 0.7):
        glass = pane.inset(0.025).pixels.copy()
        pane.fill(90).inset(0.025).pixels[:] = glass


def _bricks(bay: _Canvas) -> None:
    for brick in bay.fill(190).cells(0.28, 0.11, stagger=0.5):
        brick.inset(0.007).fill(120, 40)
    bay.mottle(12)


def _floor(canvas: _Canvas, tone: float) -> None:
    rng = canvas.rng
    coarse = canvas.texel_m / 0.005
    for plank in canvas.fill(tone - 55).cells(1.1 * coarse, 0.16 * coarse, stagger=0.37):
        plank.inset(0.003).fill(tone, 26)
    canvas.mottle(11, stretch=8).scatter(5, 0.008, 0.04, tone - 45, 25)
    for _ in range(min(int(canvas.width * canvas.height / 22) + 1, 30)):
        width, height = rng.uniform(1.3, 2.6, 2)
        rug = canvas.somewhere(width, height).fill(60, 20).inset(0.06).fill(190, 20).inset(0.05)
        rug.fill(110, 30).scatter(110, 0.03, 0.2, 120, 70).mottle(9)


def _ceiling(canvas: _Canvas, tone: float) -> None:
    pitch = 0.6 * canvas.texel_m / 0.005
    for tile in canvas.fill(tone - 45).cells(pitch, pitch):
        is_lamp = canvas.rng.random() < 0.08
        tile.inset(0.01).fill(255 if is_lamp else tone, 0 if is_lamp else 6)
    canvas.mottle(2.0)


def _art(canvas: _Canvas, tone: float) -> None:
    canvas.scatter(canvas.rng.uniform(80, 400), 0.02, 0.35, 130, 115).mottle(8)
    if canvas.rng.random() < 0.4:
        canvas.somewhere(0.8 * canvas.width, 0.2).fill(225, 25).inset(0.02).write(0.11, 25)


def _sheet(canvas: _Canvas) -> None:
    width, height = canvas.rng.permutation([0.21, 0.3])
    canvas.somewhere(width, height).fill(220, 30).inset(0.02).write(0.04, 50)


def _books(canvas: _Canvas, tone: float) -> None:
    rng = canvas.rng
    for cell in canvas.inset(0.02).cells(0.8, 0.36):
        shelf = cell.inset(0.015).fill(25)
        x = 0.0
        while x < shelf.width - 0.04:
            width, gap = rng.uniform((0.025, 0.02), (0.07, 0.14))
            if rng.random() < 0.85:
                book = shelf.part(x, gap, width - 0.004, shelf.height).fill(140, 100)
                book.part(0, rng.uniform(0.02, 0.12), width, rng.uniform(0.015, 0.06)).fill(130, 120)
            x += width


def _drawers(canvas: _Canvas, tone: float) -> None:
    for cell in canvas.inset(0.02).fill(tone - 70).cells(0.5, 0.26):
        drawer = cell.inset(0.008).fill(tone, 14).mottle(9, stretch=6)
        drawer.part(drawer.width / 2 - 0.07, drawer.height / 2 - 0.015, 0.14, 0.03).fill(235)


def _doors(canvas: _Canvas, tone: float) -> None:
    for panel in canvas.inset(0.03).cells(0.45, 0.95):
        panel.inset(0.05).fill(tone - 45).inset(0.015).fill(tone + 6)
    canvas.mottle(2.0).part(canvas.width / 2 - 0.02, canvas.height / 2 - 0.08, 0.04, 0.16).fill(30)


def _desktop(canvas: _Canvas, tone: float) -> None:
    canvas.mottle(9, stretch=8)
    for _ in range(int(5 * canvas.width * canvas.height)):
        _sheet(canvas)


def _carton(canvas: _Canvas, tone: float) -> None:
    canvas.mottle(4).part(canvas.width / 2 - 0.025, 0, 0.05, 0.4 * canvas.height).fill(tone + 40)
    canvas.inset(0.03).somewhere(0.3, 0.1).write(0.07, 35)
    canvas.inset(0.03).somewhere(0.14, 0.1).fill(240).inset(0.01).write(0.03, 40)


_BAYS = (_picture, _picture, _gallery, _gallery, _notice_board, _door, _window, _bricks, _bare, _bare)
_MATERIALS: dict[str, tuple[float, float, Callable[[_Canvas, float], object]]] = {
    "wall": (165, 220, _wall),
    "floor": (115, 160, _floor),
    "ceiling": (200, 225, _ceiling),
    "art": (80, 180, _art),
    "books": (90, 170, _books),
    "drawers": (100, 170, _drawers),
    "doors": (130, 225, _doors),
    "desktop": (110, 190, _desktop),
    "carton": (130, 185, _carton),
    "wood": (90, 170, lambda canvas, tone: canvas.mottle(10, stretch=8)),
    "fabric": (55, 150, lambda canvas, tone: canvas.scatter(120, 0.012, 0.04, tone + 25, 25).mottle(7)),
    "blank": (130, 225, lambda canvas, tone: canvas.mottle(1.0)),
    "metal": (35, 70, lambda canvas, tone: None),
}
"""The darkest and the lightest ground tone, and what is painted on it."""
