"""A video file: its frames' stamps from one pass over its packets, and its frames decoded on demand."""

import threading
import weakref
from array import array
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.images import UnreadableImageError, refuse_if_huge
from codevio_jax.recordings.videos import container

# Other formats include playlists, which would make FFmpeg open whatever they name.
_OPTIONS = {"format_whitelist": "mov,matroska,avi"}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
_FRAMES_TRIED = 300
_AGAIN = "Copy it from the camera again."


def open_container(path: Path) -> InputContainer:
    try:
        return av.open(str(path.resolve()), "r", container_options=_OPTIONS, **_ANY_TAGS)
    except av.FFmpegError as error:
        if not path.stat().st_size:
            cause = f"is empty. {_AGAIN}"
        elif container.lacks_index(path):
            cause = f"the video is cut short, or its recording was never ended: its index (moov) is missing. {_AGAIN}"
        elif container.missing_bytes(path):
            cause = f"the video is cut short, within its header or index. {_AGAIN}"
        else:
            cause = f"is damaged, or is not an MP4, MOV, MKV or AVI video ({error.strerror}). {_AGAIN}"
        raise InputError(f"{path}: {cause}") from None


def packets_of(opened: InputContainer, track: int) -> Iterator[av.Packet]:
    """As far as the file can be read."""
    with suppress(av.FFmpegError):
        yield from (packet for packet in opened.demux(opened.streams[track]) if packet.size)


class Video:
    """Frames are counted from 0 in the order in which they are shown."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self.path = path
        with open_container(path) as opened:
            stream = self._picture_stream(opened)
            self.track = stream.index
            self.codec = stream.codec_context.name
            # AVI has stamps only in the order of decoding.
            self.has_shuffled_stamps = opened.format.name == "avi" and stream.codec_context.has_b_frames
            self._read_index(packets_of(opened, self.track))
            tick_s = stream.time_base or 0
        self.times_ns = np.array([round(ticks * tick_s * 10**9) for ticks in self.ticks.tolist()], np.int64)
        missing = container.missing_bytes(path)
        self.is_cut_short = missing > 0
        first = self._first_frame()
        self.shape = (first.height, first.width)
        """As stored."""
        self.quarter_turns = round(first.rotation / 90) % 4
        """Anticlockwise, from the stored frame to the one that a player shows."""
        if missing:
            cause = f"the video is cut short by {missing:,} bytes"
            notices.warn("damaged videos", f"{path}: {cause}. Reading the {len(self.ticks):,} frames that are left.")

    def first_packet_for(self, frame: int) -> int:
        """The number of the last packet from which that frame can be decoded."""
        earlier = self._keyframe_packets[self._keyframe_ticks <= self.ticks[frame]]
        return int(earlier[-1]) if len(earlier) and not self.has_shuffled_stamps else 0

    def _picture_stream(self, opened: InputContainer) -> av.VideoStream:
        streams = [s for s in opened.streams.video if not s.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            cause = "is cut short" if container.missing_bytes(self.path) else "has no video track"
            raise InputError(f"{self.path}: {cause}. Give the file as the camera wrote it.")
        if streams[0].codec_context is None:
            raise InputError(f"{self.path}: cannot be decoded: its codec is unknown. Convert it to H.264.")
        try:
            refuse_if_huge(streams[0].codec_context.width, streams[0].codec_context.height)
        except UnreadableImageError as error:
            raise InputError(f"{self.path}: {error}. Scale it down.") from None
        return streams[0]

    def _read_index(self, packets: Iterator[av.Packet]) -> None:
        shown = array("q")
        keyframe_packets = array("q")
        keyframe_ticks = array("q")
        for number, packet in enumerate(packets):
            ticks = self.ticks_of(packet)
            if ticks is None or packet.is_corrupt:
                continue
            if packet.is_keyframe:
                keyframe_packets.append(number)
                keyframe_ticks.append(ticks)
            if not packet.is_discard:  # Trimming hides frames that later ones still need.
                shown.append(ticks)
        self.ticks = np.sort(shown)
        self._keyframe_packets = np.asarray(keyframe_packets)
        self._keyframe_ticks = np.asarray(keyframe_ticks)

    def ticks_of(self, packet: av.Packet) -> int | None:
        return packet.dts if packet.pts is None or self.has_shuffled_stamps else packet.pts

    def _first_frame(self) -> av.VideoFrame:
        reader = FrameReader(self)
        for frame in range(min(len(self.ticks), _FRAMES_TRIED)):
            with suppress(UnreadableImageError):
                return reader.decoded(frame)
        if self.is_cut_short:
            raise InputError(f"{self.path}: the video is cut short before its first whole frame. {_AGAIN}")
        cause = f"cannot be decoded: its {self.codec} frames are damaged" if len(self.ticks) else "has no frames"
        raise InputError(f"{self.path}: {cause}. {_AGAIN}")


class FrameReader:
    """Gives any frame, on any thread. It is quick going forward, and starts from the file's beginning to go back."""

    def __init__(self, video: Video) -> None:
        self._video = video
        self._lock = threading.Lock()
        self._reformatter = VideoReformatter()
        self._decoder: _Decoder | None = None
        self._last_frame = 0

    def pixels(self, frame: int, colour: bool) -> np.ndarray:
        """As stored, with 8 bits of full range."""
        with self._lock:
            decoded = self.decoded(frame)
            has_colour = not decoded.format.name.startswith(("gray", "mono", "ya"))
            try:
                converted = self._reformatter.reformat(decoded, format="rgb24" if colour and has_colour else "gray")
            except av.FFmpegError as error:
                raise UnreadableImageError(f"its pixels cannot be converted ({error.strerror})") from None
            return converted.to_ndarray().copy()  # It may be the decoder's own reference frame.

    def decoded(self, frame: int) -> av.VideoFrame:
        if self._decoder is None or frame < self._last_frame:
            self._decoder = _Decoder(self._video)
        self._last_frame = frame
        ticks = int(self._video.ticks[frame])
        found = self._decoder.advance_to(ticks, self._video.first_packet_for(frame))
        if found is None or found.pts != ticks or found.is_corrupt:
            raise UnreadableImageError("it is damaged, and cannot be decoded")
        return found


class _Decoder:
    """One pass forward. It skips packets where it might seek, which works alike in every container and cut file."""

    def __init__(self, video: Video) -> None:
        opened = open_container(video.path)
        weakref.finalize(self, opened.close)
        self._video = video
        self._codec = next(stream for stream in opened.streams.video if stream.index == video.track).codec_context
        self._codec.thread_type = "AUTO"
        self._packets = enumerate(packets_of(opened, video.track))
        self._ready: deque[av.VideoFrame] = deque()
        self._awaited_ticks: deque[int] = deque()
        self._is_drained = False

    def advance_to(self, ticks: int, first_packet: int) -> av.VideoFrame | None:
        """The first frame at or after that time."""
        while True:
            while self._ready and (self._ready[0].pts is None or self._ready[0].pts < ticks):
                self._ready.popleft()
            if self._ready or self._is_drained:
                return self._ready[0] if self._ready else None
            number, packet = next(self._packets, (first_packet, None))
            self._is_drained = packet is None
            if number < first_packet:
                self._codec.flush_buffers()
            elif packet is None or not packet.is_corrupt:
                self._decode(packet)

    def _decode(self, packet: av.Packet | None) -> None:
        """None gives the frames that the codec still holds."""
        ticks = None
        if packet is not None:
            ticks = packet.pts = self._video.ticks_of(packet)
        try:
            frames = self._codec.decode(packet)
        except av.FFmpegError:
            return
        if self._video.has_shuffled_stamps:
            if ticks is not None:
                self._awaited_ticks.append(ticks)
            for frame in frames[: len(self._awaited_ticks)]:
                frame.pts = self._awaited_ticks.popleft()
        self._ready.extend(frames)
