# Builds the C client. On Debian or Ubuntu: apt-get install libzmq3-dev libmsgpack-dev pkg-config

BUILD ?= build
CFLAGS ?= -O2
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror
# msgpack-c has had its own name since release 6.
PACKAGES = libzmq $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)

$(BUILD)/query: query.c Makefile
	@mkdir -p $(BUILD)
	$(CC) -std=c99 $(WARNINGS) $(CFLAGS) $< -o $@ $(shell pkg-config --cflags --libs $(PACKAGES))
