// Reads a launch from standard input, runs it, and writes the arrays to standard output.
// Each argument comes as its kind, item size and byte count, and then its bytes.
#include <string>
#include <tuple>
#include <type_traits>

namespace emulator {

struct Buffer {
    void* bytes;
    size_t size;
};
static std::vector<Buffer> arrays;

template <class T>
static T read_argument() {
    using Item = std::remove_pointer_t<T>;
    long long header[3];
    if (fread(header, sizeof header, 1, stdin) != 1) abort();
    const char kind = std::is_pointer_v<T> ? 'p' : std::is_integral_v<T> ? 'i' : 'f';
    if (header[0] != kind || header[1] != sizeof(Item)) {
        fprintf(stderr, "wrong argument type\n");
        exit(1);
    }
    // Of exactly the array's size, so that AddressSanitizer sees one step past its end.
    Buffer buffer{malloc(header[2]), size_t(header[2])};
    if (fread(buffer.bytes, 1, buffer.size, stdin) != buffer.size) abort();
    if constexpr (std::is_pointer_v<T>) {
        arrays.push_back(buffer);
        return static_cast<T>(buffer.bytes);
    } else {
        return *static_cast<T*>(buffer.bytes);
    }
}

template <class... Parameters>
static int launch(void (*function)(Parameters...), char** words) {
    std::tuple<Parameters...> arguments{read_argument<Parameters>()...};
    if (getchar() != EOF) abort();
    kernel = [&] { std::apply(function, arguments); };
    run_grid(atoi(words[2]), atoi(words[3]), atoi(words[4]));
    for (const Buffer& array : arrays) fwrite(array.bytes, 1, array.size, stdout);
    return 0;
}

}  // namespace emulator
