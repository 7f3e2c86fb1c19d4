"""Writes version 7.3 files as MATLAB lays them out; scipy writes only the older kind."""

import h5py
import numpy as np


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.array([[ord(letter)] for letter in value], np.uint16)
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                continue
            value = np.atleast_2d(value)
            while value.ndim > 2 and value.shape[-1] == 1:
                value = value[..., 0]
            part, stored = value.real.dtype, value.T
            if np.iscomplexobj(value):
                stored = np.empty(stored.shape, [("real", part), ("imag", part)])
                stored["real"], stored["imag"] = value.T.real, value.T.imag
            file[name] = stored
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if part == "f4" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
