#!/bin/sh
# trim.sh SITE_PACKAGES: takes out of the image's packages what no daemon or command loads.
set -eu
cd "$1"

find . -type d -name tests -prune -exec rm -r {} +
find . -type f \( -name '*.pyi' -o -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' \) -delete

# Arrow's headers, its RPC, and its own client for S3. The loader uses one of each library's copies.
rm -r pyarrow/include pyarrow/src pyarrow/*flight* pyarrow/*s3*
rm pyarrow/libarrow_python*.so pyarrow/libarrow_python*.so.*.*

# Of AWS's services, S3 and those that give out credentials.
find botocore/data -mindepth 1 -maxdepth 1 -type d \
    ! -name s3 ! -name sts ! -name 'sso*' ! -name signin -exec rm -r {} +

# Not every library: `strip` can break one whose dependencies were renamed for its wheel.
strip --strip-unneeded llvmlite/binding/*.so pyarrow/*.so* uvloop/*.so
