"""Channel traces: recorded or externally generated channels, and their file formats.

The suffix selects the reader, in any letter case. Pickles and PyTorch files are never read, because
loading them can run code.

- .npy and .npz are NumPy's.
- .mat, .txt, .dat or no suffix is MAT v4 to v7.3, Octave's HDF5, or Octave's text format. Convert
  Octave's `-binary` and `-zip` files with `save -v7`.
- .h5, .hdf5, .hdf and .he5 are HDF5.
- .nc, .nc4, .cdf and .netcdf are classic NetCDF or NetCDF-4, but not CDF-5.

`variable` may be omitted if the file has one array, apart from scalars, structs of settings and
coordinates. A sparse matrix loads as a dense one. Text, logical values, Octave's ranges and objects
such as tables are listed, but cannot be loaded. Before v7.3, SciPy reads a logical array inside a
struct or a cell as 0 and 1. In Octave's HDF5 files, "H" has Octave's order of axes, and "H/value"
the reverse.

A NetCDF variable, or an HDF5 dataset with such attributes, is unpacked with `scale_factor`,
`add_offset` and `_Unsigned`. An entry is NaN if it equals `missing_value` or `_FillValue`, or else
NetCDF's default fill value, or if it is outside the valid range.

Only the selected array is read, except that SciPy loads a struct or a cell array whole from a MAT
file before v7.3. `swipt inspect` samples eight elements of a long cell array, and loading checks
all that it stacks.

A trace is in memory once, for any number of environments. Above 32 MB it is a memory-mapped
temporary file that workers share, and a pickle of it refers to the source file. If that file is
missing or has changed, a saved model still loads, and an episode on the trace raises an error.
"""
