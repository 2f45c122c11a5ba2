/* TLS and WebSocket for loadgen.c, linked in place of its connect, send and recv.
 *
 * -DWITH_TLS=1 and -DWITH_WEBSOCKET=1 choose the layers. As real clients do, it sends a frame for each packet.
 * It checks no certificate: the broker is on 127.0.0.1, and only its cost is of interest.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int __real_connect(int, const struct sockaddr *, socklen_t);

enum { MOST_SOCKETS = 1 << 16, RECORD = 1 << 14 };

static struct Link {
    SSL *tls;
    uint8_t head[10]; /* of the frame that is being read */
    size_t head_size, left;
} links[MOST_SOCKETS];

static void check(int holds, const char *what) {
    if (!holds) fprintf(stderr, "loadgen: %s failed\n", what), exit(1);
}

static ssize_t pull(int fd, void *to, size_t most) {
    if (!WITH_TLS) return read(fd, to, most);
    int count = SSL_read(links[fd].tls, to, most);
    if (count > 0) return count;
    errno = EAGAIN;
    return SSL_get_error(links[fd].tls, count) == SSL_ERROR_WANT_READ ? -1 : 0;
}

static void push(int fd, const uint8_t *from, size_t size) {
    while (size) {
        ssize_t count = WITH_TLS ? SSL_write(links[fd].tls, from, size) : write(fd, from, size);
        if (count > 0) from += count, size -= count;
        else check(errno == EAGAIN && poll(&(struct pollfd){fd, POLLOUT, 0}, 1, 30000) == 1, "a write");
    }
}

int __wrap_connect(int fd, const struct sockaddr *address, socklen_t size) {
    static SSL_CTX *context;
    check(fd < MOST_SOCKETS, "opening so many sockets");
    if (__real_connect(fd, address, size)) return -1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    SSL_free(links[fd].tls);
    links[fd] = (struct Link){0};
    if (WITH_TLS) {
        if (!context) context = SSL_CTX_new(TLS_client_method());
        SSL_set_fd(links[fd].tls = SSL_new(context), fd);
        check(SSL_connect(links[fd].tls) == 1, "a TLS handshake");
    }
    if (WITH_WEBSOCKET) {
        static const char REQUEST[] =
            "GET /mqtt HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n"
            "Sec-WebSocket-Protocol: mqtt\r\n\r\n";
        char answer[1024] = "";
        push(fd, (const uint8_t *)REQUEST, sizeof REQUEST - 1);
        for (ssize_t used = 0, count; !strstr(answer, "\r\n\r\n"); used += count)
            check((count = pull(fd, answer + used, sizeof answer - 1 - used)) > 0, "an upgrade");
        check(!strncmp(answer, "HTTP/1.1 101", 12), "an upgrade");
    }
    return 0;
}

/* It takes everything, so `data` is always whole packets. */
ssize_t __wrap_send(int fd, const uint8_t *data, size_t size, int flags) {
    if (!WITH_WEBSOCKET) return push(fd, data, size), size;
    uint8_t *frames = malloc(4 * size + 14), *out = frames;
    for (size_t at = 0; at < size;) {
        size_t length = 0, width = 0;
        do length |= (size_t)(data[at + 1 + width] & 127) << 7 * width; while (data[at + ++width] > 127);
        length += 1 + width;
        int extra = length < 126 ? 0 : length < 65536 ? 2 : 8;
        *out++ = 0x82, *out++ = 0x80 | (extra == 0 ? length : extra == 2 ? 126 : 127);
        while (extra--) *out++ = length >> 8 * extra;
        uint8_t *mask = memcpy(out, &(uint32_t){random()}, 4);
        out += 4;
        for (size_t index = 0; index < length; index++) *out++ = data[at++] ^ mask[index % 4];
    }
    push(fd, frames, out - frames);
    free(frames);
    return size;
}

static size_t strip_frames(struct Link *link, uint8_t *data, size_t size) {
    size_t kept = 0;
    for (size_t at = 0; at < size;) {
        if (link->left) {
            size_t count = link->left < size - at ? link->left : size - at;
            memmove(data + kept, data + at, count);
            kept += count, at += count, link->left -= count;
            continue;
        }
        link->head[link->head_size++] = data[at++];
        check(link->head[0] == 0x82, "reading a binary frame");
        size_t wanted = link->head_size < 2 || link->head[1] < 126 ? 2 : link->head[1] == 126 ? 4 : 10;
        if (link->head_size < wanted) continue;
        for (size_t index = wanted == 2 ? 1 : 2; index < wanted; index++) link->left = link->left << 8 | link->head[index];
        link->head_size = 0;
    }
    return kept;
}

ssize_t __wrap_recv(int fd, uint8_t *to, size_t most, int flags) {
    ssize_t size = pull(fd, to, most), more;
    if (size <= 0) return size;
    while (WITH_TLS && most - size >= RECORD && (more = pull(fd, to + size, RECORD)) > 0) size += more;
    if (WITH_WEBSOCKET && !(size = strip_frames(&links[fd], to, size))) return errno = EAGAIN, -1;
    return size;
}
