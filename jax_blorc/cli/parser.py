"""The commands and their flags."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

MODELS = "photo, photo-convex, volume, series, steps, or a model file"
DTYPES = ("auto", "same", "float32", "float64", "uint8", "uint16", "uint32", "int8", "int16", "int32")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def non_negative_number(text: str) -> float:
    return positive_number(text) if float(text) else 0.0


def positive_numbers(text: str) -> list[float]:
    return [positive_number(part) for part in text.split(",")]


def number_or_none(text: str) -> list[float]:
    return [] if text == "none" else [float(text.replace(",", "."))]


def positive_integer(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def axis_or_none(text: str) -> int | str:
    return text if text == "none" else int(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--missing",
        type=number_or_none,
        action="extend",
        metavar="VALUE",
        help="a number that marks missing samples, such as -9999 (may be repeated), or none if far-off values are real",
    )
    tables = parser.add_argument_group("tables", "needed only where a file is ambiguous, or to choose columns")
    tables.add_argument(
        "--columns",
        metavar="A,B",
        help="names, or positions from 1; also arrays, or 1 for a lone array that is left alone",
    )
    tables.add_argument("--encoding", help="for example utf-8 or cp1252")
    tables.add_argument("--delimiter", help="one character, or tab, space, comma, semicolon or none")
    tables.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    tables.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    arrays = parser.add_argument_group("arrays", "how to read the axes of arrays and stacks")
    arrays.add_argument("--axes", type=int, choices=(1, 2, 3), help="the last axes form a series, image or volume")
    arrays.add_argument("--channel-axis", type=axis_or_none, metavar="AXIS", help="the axis of colour, or none")


def _add_counts(parser: argparse.ArgumentParser) -> None:
    counts = parser.add_argument_group(
        "counts", "for --psf on photon counts; what is not given is estimated and printed"
    )
    counts.add_argument(
        "--counts",
        action=argparse.BooleanOptionalAction,
        help="whether the data is such (default: a volume, or a grey image whose noise rises with the intensity)",
    )
    counts.add_argument("--gain", type=positive_number, help="the file's units for each photon")
    counts.add_argument("--offset", type=float, help="the file's value for no light")
    counts.add_argument("--background", type=non_negative_number, help="the light that is everywhere, in photons")
    counts.add_argument("--strength", type=positive_number, help="of the penalty; higher is smoother")
    counts.add_argument(
        "--voxel-size",
        type=positive_numbers,
        metavar="Z,Y,X",
        help="the distances between samples (default: the file's)",
    )


def _add_output(parser: argparse.ArgumentParser, what: str, default: str | None = None, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, default=default, help=what)
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def _add_guard(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-guard",
        dest="guard",
        action="store_false",
        help="remove all that is measured as noise, even if it may be part of the signal",
    )


def _add_suffixes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--suffixes",
        nargs=2,
        metavar=("CLEAN", "NOISY"),
        help="pair files by names that end in these, such as _mean _real; the two folders may then be the same",
    )


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = iter(sys.argv[1:] if argv is None else argv)
    # argparse would take a marker such as -3.4e38 for a flag.
    return build_parser().parse_args([f"{word}={next(words, '')}" if word == "--missing" else word for word in words])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jax-blorc", description="Learn l1 regularizers, and denoise images and series with them.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    model_help = f"{MODELS} (default: photo, series, or volume for a stack of like frames)"

    white_help = "take the noise to be white and the same at every intensity, and measure only its level"

    def command(name: str, summary: str, details: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary.capitalize()}. {details}")

    denoise = command("denoise", "denoise a file or a folder", "The output keeps the input's format and units.")
    denoise.add_argument("input", type=Path, help="an image, array or table, or a folder of them")
    _add_output(denoise, "the file or folder to write")
    denoise.add_argument("--model", metavar="NAME_OR_FILE", help=model_help)
    noise = denoise.add_mutually_exclusive_group()
    noise.add_argument("--sigma", type=non_negative_number, help="white noise of this level (default: measure it)")
    noise.add_argument("--white", action="store_true", help=white_help)
    _add_guard(denoise)
    denoise.add_argument("--outliers", action="store_true", help="remove spikes and hot pixels (default: keep them)")
    denoise.add_argument("--rician", action="store_true", help="remove the bias of magnitude images, as from MRI")
    denoise.add_argument(
        "--time", metavar="COLUMN", help="the column of a table's times, or none for even spacing (default: find it)"
    )
    denoise.add_argument(
        "--dtype",
        choices=DTYPES,
        default="auto",
        metavar="TYPE",
        help="of the output: same, float32, uint16 and so on (default: the input's, or float32 if rounding does harm)",
    )
    denoise.add_argument(
        "--psf",
        type=Path,
        metavar="FILE",
        help="also undo the blur of this point-spread function: an image, array or table, centred on its middle",
    )
    denoise.add_argument(
        "--report",
        type=Path,
        metavar="PATH",
        help="draw the input, the result, what was removed and the noise: a picture, or for a folder a folder",
    )
    _add_counts(denoise)
    _add_reading(denoise)

    train = command(
        "train",
        "learn a model from your data",
        "Give --clean and --sigma, --noisy alone, or files with matching names in --clean and --noisy or in --noisy "
        "and --repeat.",
    )
    _add_output(train, "the model file to write; OUTPUT.checkpoint holds the run until it ends")
    train.add_argument("--clean", type=Path, metavar="PATH", help="a file or folder of clean data")
    train.add_argument("--noisy", type=Path, metavar="PATH", help="a file or folder of noisy data")
    train.add_argument("--repeat", type=Path, metavar="PATH", help="a second noisy recording of the same scenes")
    _add_suffixes(train)
    train.add_argument("--sigma", type=positive_number, help="the level of white noise, in the data's units")
    train.add_argument("--steps", type=positive_integer, default=3000, help="training steps (default: 3000)")
    train.add_argument("--taps", type=positive_integer, help="filter width (default: 8, 5 or 3 for 1, 2 or 3 axes)")
    train.add_argument("--passes", type=positive_integer, default=1, help="2 or more learns a reweighted model")
    train.add_argument("--no-augment", action="store_true", help="do not flip or turn the data")
    train.add_argument("--seed", type=int, default=0, help="decides the crops and the noise (default: 0)")
    train.add_argument("--resume", action="store_true", help="go on from the checkpoint of an interrupted run")
    _add_reading(train)

    evaluate = command(
        "evaluate",
        "score a model against clean data",
        "PSNR and SSIM, beside the input and tuned total variation.",
    )
    evaluate.add_argument("clean", type=Path, help="a file or folder of clean data")
    evaluate.add_argument("--noisy", type=Path, metavar="PATH", help="its noisy version, with matching file names")
    evaluate.add_argument("--sigma", type=non_negative_number, help="noise level; without --noisy, this noise is added")
    evaluate.add_argument("--white", action="store_true", help=white_help)
    _add_guard(evaluate)
    _add_suffixes(evaluate)
    evaluate.add_argument("--model", metavar="NAME_OR_FILE", help=model_help)
    evaluate.add_argument("--peak", type=positive_number, help="for PSNR (default: 255 for 8 bits, else the range)")
    evaluate.add_argument("--seed", type=int, default=0, help="decides the added noise (default: 0)")
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    _add_reading(evaluate)

    show = command("show", "draw a model", "Its filters, their frequency responses, and its training curve.")
    show.add_argument("model", metavar="NAME_OR_FILE", help=MODELS)
    _add_output(show, "the picture to write (default: the model's name with .png)", required=False)

    demo = command("demo", "learn, denoise and draw, in about a minute", "It needs no data of yours.")
    _add_output(demo, "the picture to write (default: blorc-demo.png)", "blorc-demo.png", required=False)
    demo.add_argument("--quick", action="store_true", help="train only briefly, to check an installation")
    return parser
