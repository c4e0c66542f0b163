#!/usr/bin/env bash
# Fuzzes each parser from its seeds. Needs `cargo install cargo-fuzz` and a C++ compiler.
# Usage: fuzz/run.sh [SECONDS_FOR_EACH] [PARSER...]
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-20}
parsers=("${@:2}")
if [ ${#parsers[@]} -eq 0 ]; then
    parsers=(npy idx cifar zip tar tiff netpbm parquet tensors csv labels pickle weights checkpoint config)
fi

# With no sanitizer, the stable compiler will do.
export RUSTC_BOOTSTRAP=1
[ -f Cargo.lock ] || cp ../Cargo.lock .
status=0
for parser in "${parsers[@]}"; do
    target=data
    [ -f "targets/$parser.rs" ] && target=$parser
    mkdir -p "corpus/$parser"
    echo "== $parser"
    cargo fuzz run --sanitizer none --codegen-units 16 "$target" "corpus/$parser" "seeds/$parser" -- \
        -max_total_time="$seconds" -timeout=10 -rss_limit_mb=4096 || status=1
done
exit $status
