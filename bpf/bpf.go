// Package bpf holds the kernel programs, and the Go view of their types.
//
// The C files are the source of every struct and enum that both sides use. One
// little-endian object serves amd64 and arm64, and is committed so that Go alone builds.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -type outcome -type verdict -type lapse -type test_kind -type algorithm -type flag -type way -type flow -type address -type socket_address -type span -type stage -type failure Shunt c/shunt.c -- -O2 -g -mcpu=v3 -Wall -Werror -fdebug-compilation-dir=. -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -type admission -type slot -type side -type denial -type address -type socket_address Inbound c/inbound.c -- -O2 -g -mcpu=v3 -Wall -Werror -fdebug-compilation-dir=. -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
