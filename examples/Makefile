# Builds the C and C++ clients. On Debian or Ubuntu: apt-get install g++ libzmq3-dev libmsgpack-dev pkg-config

BUILD ?= build
CFLAGS ?= -O2
CXXFLAGS ?= -O2
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror
# msgpack-c has had its own name since release 6.
PACKAGES = libzmq $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
LIBRARIES = $(shell pkg-config --cflags --libs $(PACKAGES))
INCLUDE := ../c_core/include

.PHONY: all
all: $(BUILD)/query $(BUILD)/planner

$(BUILD)/query: query.c Makefile
	@mkdir -p $(BUILD)
	$(CC) -std=c99 $(WARNINGS) $(CFLAGS) $< -o $@ $(LIBRARIES)

# planner.cpp, or any other program that uses the C++ client.
$(BUILD)/%: %.cpp $(INCLUDE)/shift_edge.hpp Makefile
	@mkdir -p $(BUILD)
	$(CXX) -std=c++17 -pthread $(WARNINGS) $(CXXFLAGS) -I$(INCLUDE) $< -o $@ $(LIBRARIES)
