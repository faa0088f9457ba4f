//go:build !amd64

package packet

func sumBulk(b []byte) (sum uint64, rest []byte) { return 0, b }
